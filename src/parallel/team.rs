//! Keeps ranks in step, whatever goes wrong on one.
//!
//! Every exchange starts with one gather, in which each rank says what it is at and whether it has
//! failed. A rank that fails or leaves between exchanges says so in the others' next one.

use std::fmt::Display;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use candle_core::{Error, Result, Tensor, bail};

use super::collective::Collective;
use crate::error::cause;

/// The first byte of a message. What it is for follows, then a zero byte, and then data or a cause.
const WELL: u8 = 0;
const FAILED: u8 = 1;
const END_OF_RUN: &str = "the end of its run";

/// The ranks that train one model together. Clones are the same team. See the [module](super).
#[derive(Clone, Debug, Default)]
pub struct Team(Option<Arc<Link>>);

// A panic leaves the link whole or marked as broken. The settings that hold a team stay unwind-safe.
impl UnwindSafe for Team {}
impl RefUnwindSafe for Team {}

#[derive(Debug)]
struct Link {
    collective: Box<dyn Collective>,
    /// Why the ranks are no longer in step. All learn it in one exchange, and make no further one.
    broken: Mutex<Option<String>>,
}

impl Link {
    fn lock(&self) -> MutexGuard<'_, Option<String>> {
        self.broken.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn exchange(
        &self,
        purpose: &str,
        mine: std::result::Result<&[u8], &str>,
    ) -> Result<Vec<Vec<u8>>> {
        let mut broken = self.lock();
        if let Some(cause) = &*broken {
            bail!("{cause}")
        }
        let (state, content) =
            mine.map_or_else(|cause| (FAILED, cause.as_bytes()), |data| (WELL, data));
        let head = [purpose.as_bytes(), &[0]].concat();
        let mut all = self
            .collective
            .gather(&[&[state], &head[..], content].concat())
            .inspect_err(|error| *broken = Some(cause(error)))?;
        let is_in_step = all
            .iter()
            .all(|message| message.get(1..).is_some_and(|rest| rest.starts_with(&head)));
        if is_in_step && all.iter().all(|message| message[0] == WELL) {
            all.iter_mut()
                .for_each(|message| drop(message.drain(..=head.len())));
            return Ok(all);
        }
        let cause = explain(&all);
        *broken = (!is_in_step).then(|| cause.clone());
        Err(Error::Msg(cause))
    }
}

/// The first failure among some messages, or else how they are out of step.
fn explain(all: &[Vec<u8>]) -> String {
    let part = |message: &[u8], index| {
        let mut parts = message
            .get(1..)
            .unwrap_or_default()
            .splitn(2, |&byte| byte == 0);
        String::from_utf8_lossy(parts.nth(index).unwrap_or_default()).into_owned()
    };
    match all
        .iter()
        .position(|message| message.first() == Some(&FAILED))
    {
        Some(_) if all.iter().all(|message| *message == all[0]) => part(&all[0], 1),
        Some(rank) => format!("rank {rank}: {}", part(&all[rank], 1)),
        None => {
            let first = part(&all[0], 0);
            let rank = all
                .iter()
                .position(|message| part(message, 0) != first)
                .unwrap_or(0);
            format!(
                "rank {rank} is at {}, but rank 0 at {first}; every rank must make the same calls",
                part(&all[rank], 0)
            )
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        // The others may be waiting for this rank. There is nobody left to tell the outcome.
        drop(self.exchange("its exit", Ok(&[])));
    }
}

impl Team {
    /// One process.
    pub fn alone() -> Self {
        Self(None)
    }

    /// A team on a transport of your own.
    pub fn new(collective: impl Collective + 'static) -> Result<Self> {
        let (rank, ranks) = (collective.rank(), collective.ranks());
        if rank >= ranks {
            bail!("the collective has rank {rank} of {ranks}; ranks must count from 0")
        }
        Ok(Self((ranks > 1).then(|| {
            Arc::new(Link {
                collective: Box::new(collective),
                broken: Mutex::default(),
            })
        })))
    }

    /// This process's number, from 0.
    pub fn rank(&self) -> usize {
        self.0.as_ref().map_or(0, |link| link.collective.rank())
    }

    /// The number of processes.
    pub fn ranks(&self) -> usize {
        self.0.as_ref().map_or(1, |link| link.collective.ranks())
    }

    /// This process's number among those on its host, by which it picks a GPU.
    pub fn rank_on_host(&self) -> usize {
        self.0
            .as_ref()
            .map_or(0, |link| link.collective.rank_on_host())
    }

    /// This rank's items, when all are dealt out in turn. The shares of a batch should be equal, as
    /// each rank's loss counts alike.
    pub fn share<I: IntoIterator>(&self, items: I) -> impl Iterator<Item = I::Item> + use<I> {
        items.into_iter().skip(self.rank()).step_by(self.ranks())
    }

    /// Runs `body` on this rank, and waits for the others. If it fails or panics on any rank, it fails
    /// on all, with the same cause; print that on rank 0. After an error that did not strike all
    /// ranks at the same call, the team cannot be used again.
    pub fn run<T, E: Display + From<Error>>(
        &self,
        body: impl FnOnce() -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        struct Watch<'a>(&'a Link);
        impl Drop for Watch<'_> {
            fn drop(&mut self) {
                if std::thread::panicking() {
                    drop(self.0.exchange("a panic", Err("it panicked")));
                    self.0
                        .lock()
                        .get_or_insert_with(|| "the ranks panicked".to_owned());
                }
            }
        }
        let Some(link) = &self.0 else { return body() };
        let outcome = {
            let _watch = Watch(link);
            body()
        };
        let cause = outcome.as_ref().err().map(|error| format!("{error:#}"));
        link.exchange(END_OF_RUN, cause.as_deref().map_or(Ok(&[]), Err))?;
        outcome
    }

    /// Refuses, on all ranks, if their descriptions of `what` differ.
    pub fn require_same(&self, what: &str, description: &str) -> Result<()> {
        let all = self.gather(&format!("comparing {what}"), Ok(description.into()))?;
        match all.iter().position(|theirs| *theirs != all[0]) {
            Some(rank) => {
                bail!("rank {rank} and rank 0 differ in {what}; start all ranks with the same")
            }
            None => Ok(()),
        }
    }

    /// Every rank's bytes. If one has an error instead, all get it, and may go on.
    pub(crate) fn gather(&self, purpose: &str, mine: Result<Vec<u8>>) -> Result<Vec<Vec<u8>>> {
        match (&self.0, mine) {
            (None, mine) => mine.map(|bytes| vec![bytes]),
            (Some(link), Ok(bytes)) => link.exchange(purpose, Ok(&bytes)),
            (Some(link), Err(error)) => link.exchange(purpose, Err(&cause(&error))),
        }
    }

    /// Rank 0 alone does `work`, and all get its outcome.
    pub(crate) fn first(
        &self,
        purpose: &str,
        work: impl FnOnce() -> Result<Vec<u8>>,
    ) -> Result<Vec<u8>> {
        let mine = if self.rank() == 0 {
            work()
        } else {
            Ok(Vec::new())
        };
        Ok(self.gather(purpose, mine)?.swap_remove(0))
    }

    /// The sum of the ranks' `f32` vectors.
    pub(super) fn sum_vector(&self, purpose: &str, values: Tensor) -> Result<Tensor> {
        let Some(link) = &self.0 else {
            return Ok(values);
        };
        link.exchange(
            &format!("{purpose} ({} values)", values.elem_count()),
            Ok(&[]),
        )?;
        let mut broken = link.lock();
        link.collective
            .sum(&values)
            .inspect_err(|error| *broken = Some(cause(error)))
    }
}

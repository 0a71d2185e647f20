//! The entries that each step of block tuning sees.

use candle_core::{Device, Result, bail};

use super::seeded::Batches;
use crate::parallel::team::Team;

pub(super) enum Order {
    Shuffled(Batches),
    /// Entry `i` of all is on rank `i % ranks`. A batch is a stretch of neighbours, so it has the same
    /// entries on any number of ranks, and as many of each as can be.
    Dealt {
        team: Team,
        stretches: Batches,
        all: usize,
        batch: usize,
    },
}

impl Order {
    /// For the `count` entries that this process holds.
    pub(super) fn new(team: Option<Team>, count: usize, batch: usize, seed: u64) -> Result<Self> {
        let Some(team) = team else {
            return Batches::new(count, batch, seed).map(Self::Shuffled);
        };
        team.require_same(
            "the batch and seed of block tuning",
            &format!("{batch} {seed}"),
        )?;
        let counts = team.gather("counting entries", Ok((count as u64).to_le_bytes().into()))?;
        let number = |bytes: &Vec<u8>| {
            bytes
                .first_chunk()
                .map_or(0, |&bytes| u64::from_le_bytes(bytes) as usize)
        };
        let counts = Vec::from_iter(counts.iter().map(number));
        let all: usize = counts.iter().sum();
        if counts
            .iter()
            .enumerate()
            .any(|(rank, &count)| count == 0 || count != (rank..all).step_by(team.ranks()).len())
        {
            bail!(
                "the ranks hold {counts:?} entries; deal them out with Team::share, at least one to each"
            )
        }
        Batches::new(all, batch, seed)?;
        Ok(Self::Dealt {
            stretches: Batches::new(all / batch, 1, seed)?,
            team,
            all,
            batch,
        })
    }

    /// This process's entries for a step. There are none if the batch is smaller than the team.
    pub(super) fn picks(&mut self, step: usize) -> Result<Vec<u32>> {
        match self {
            Self::Shuffled(batches) => batches.indices(step, &Device::Cpu)?.to_vec1(),
            Self::Dealt {
                team,
                stretches,
                all,
                batch,
            } => {
                let stretch = stretches.indices(step, &Device::Cpu)?.to_vec1::<u32>()?[0] as usize;
                // Each epoch cuts the stretches one entry further on.
                let start = stretch * *batch + step / (*all / *batch) % *batch;
                let entries = (start..start + *batch).map(|entry| entry % *all);
                let mine = entries.filter(|entry| entry % team.ranks() == team.rank());
                Ok(mine.map(|entry| (entry / team.ranks()) as u32).collect())
            }
        }
    }
}

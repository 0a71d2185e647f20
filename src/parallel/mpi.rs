//! The collective operations on MPI.

use std::fmt;

use candle_core::{Result, Tensor, bail};
use mpi::collective::SystemOperation;
use mpi::datatype::PartitionMut;
use mpi::environment::Universe;
use mpi::traits::{Communicator, CommunicatorCollectives};
use mpi::{Count, Threading};

use super::collective::Collective;

/// The most items in one message. MPI counts them in 31 bits.
const MESSAGE: usize = 1 << 28;

pub(super) struct Mpi {
    universe: Universe,
    rank: usize,
    ranks: usize,
    rank_on_host: usize,
}

impl fmt::Debug for Mpi {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Mpi[rank {} of {}]", self.rank, self.ranks)
    }
}

impl Mpi {
    pub(super) fn start() -> Result<Self> {
        let Some((universe, threading)) = mpi::initialize_with_threading(Threading::Serialized)
        else {
            bail!(
                "MPI was started before in this process; clone the first Team, or give your own communicator to Team::new"
            )
        };
        if threading < Threading::Serialized {
            bail!("this MPI library does not support threads; use one with MPI_THREAD_SERIALIZED")
        }
        let world = universe.world();
        Ok(Self {
            rank: world.rank() as usize,
            ranks: world.size() as usize,
            rank_on_host: world.split_shared(world.rank()).rank() as usize,
            universe,
        })
    }
}

impl Collective for Mpi {
    fn rank(&self) -> usize {
        self.rank
    }

    fn ranks(&self) -> usize {
        self.ranks
    }

    fn rank_on_host(&self) -> usize {
        self.rank_on_host
    }

    fn gather(&self, bytes: &[u8]) -> Result<Vec<Vec<u8>>> {
        let (world, mut lengths) = (self.universe.world(), vec![0u64; self.ranks]);
        world.all_gather_into(&(bytes.len() as u64), &mut lengths[..]);
        let (piece, mut all) = (MESSAGE / self.ranks, vec![Vec::new(); self.ranks]);
        for start in (0..lengths.iter().copied().fold(0, u64::max) as usize).step_by(piece) {
            let count = |len: &u64| (*len as usize).saturating_sub(start).min(piece) as Count;
            let counts = Vec::from_iter(lengths.iter().map(count));
            let places = Vec::from_iter(
                counts
                    .iter()
                    .scan(0, |end, count| Some(std::mem::replace(end, *end + count))),
            );
            let mut received = vec![0u8; counts.iter().sum::<Count>() as usize];
            let mine = &bytes[start.min(bytes.len())..][..counts[self.rank] as usize];
            world.all_gather_varcount_into(
                mine,
                &mut PartitionMut::new(&mut received[..], &counts[..], &places[..]),
            );
            for ((bytes, place), count) in all.iter_mut().zip(places).zip(counts) {
                bytes.extend(&received[place as usize..][..count as usize]);
            }
        }
        Ok(all)
    }

    fn sum(&self, values: &Tensor) -> Result<Tensor> {
        let (world, mine) = (self.universe.world(), values.to_vec1::<f32>()?);
        let mut sums = vec![0f32; mine.len()];
        for (mine, sums) in mine.chunks(MESSAGE).zip(sums.chunks_mut(MESSAGE)) {
            world.all_reduce_into(mine, sums, SystemOperation::sum());
        }
        Tensor::from_vec(sums, mine.len(), values.device())
    }
}

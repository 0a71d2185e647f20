//! Finds the team that `mpirun` or `srun` has started.

use candle_core::{Result, bail};

use super::team::Team;

/// The number of ranks, as Open MPI, MPICH and its kin, and `srun` give it. A batch script alone
/// does not have the last.
const RANKS: [&str; 3] = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];

impl Team {
    /// The ranks that `mpirun` or `srun` started together with this process, or it
    /// [`alone`](Self::alone) if there are none. Call it once, at the start.
    ///
    /// Without the feature `mpi` it refuses to be one of several, which would each do all the work.
    pub fn from_launcher() -> Result<Self> {
        let stated = |name: &&str| std::env::var(name).ok()?.parse::<usize>().ok();
        match RANKS.iter().find_map(stated) {
            Some(ranks) if ranks > 1 => Self::of_mpi(ranks),
            _ => Ok(Self::alone()),
        }
    }

    #[cfg(feature = "mpi")]
    fn of_mpi(ranks: usize) -> Result<Self> {
        let team = Self::new(super::mpi::Mpi::start()?)?;
        if team.ranks() != ranks {
            bail!(
                "{ranks} ranks were started, but MPI joins {}; use the mpirun of the MPI that this was built with, or srun --mpi=pmix",
                team.ranks()
            )
        }
        Ok(team)
    }

    #[cfg(not(feature = "mpi"))]
    fn of_mpi(ranks: usize) -> Result<Self> {
        bail!(
            "this process is one of {ranks} ranks, but was built without MPI; build it with `--features mpi`, or start it once"
        )
    }
}

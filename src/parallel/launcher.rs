//! Finds the team that `mpirun` or `srun` has started.

use std::io::IsTerminal;

use candle_core::{Result, bail};

use super::team::Team;

/// The number of ranks, as Open MPI, MPICH and its kin, and `srun` give it. A batch script alone
/// does not have the last.
const RANKS: [&str; 3] = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];

/// The ranks that these `variables` say were started together with the process `id`.
fn started_ranks(variable: impl Fn(&str) -> Option<String>, id: u32, has_terminal: bool) -> usize {
    // The shell that `srun --pty` starts is one of its tasks, and what is typed there only inherits its variables.
    let is_typed = has_terminal
        && variable("SLURM_PTY_PORT").is_some()
        && variable("SLURM_TASK_PID") != Some(id.to_string());
    let names = if is_typed { &RANKS[..1] } else { &RANKS };
    names
        .iter()
        .find_map(|name| variable(name)?.parse().ok())
        .unwrap_or(1)
}

impl Team {
    /// The ranks that `mpirun` or `srun` started together with this process, or it
    /// [`alone`](Self::alone) if there are none. Call it once, at the start.
    ///
    /// Without the feature `mpi` it refuses to be one of several, which would each do all the work.
    pub fn from_launcher() -> Result<Self> {
        let has_terminal = std::io::stdin().is_terminal() || std::io::stderr().is_terminal();
        match started_ranks(
            |name| std::env::var(name).ok(),
            std::process::id(),
            has_terminal,
        ) {
            ranks @ 2.. => Self::of_mpi(ranks),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_in_the_shell_of_srun_is_alone_and_its_tasks_are_not() {
        let ranks = |more: &[(&str, &str)], id, has_terminal| {
            let shell = [
                ("SLURM_PTY_PORT", "4000"),
                ("SLURM_TASK_PID", "7"),
                ("SLURM_STEP_NUM_TASKS", "4"),
            ];
            let variable = |name: &str| {
                more.iter()
                    .chain(&shell)
                    .find(|pair| pair.0 == name)
                    .map(|pair| pair.1.to_owned())
            };
            started_ranks(variable, id, has_terminal)
        };
        assert_eq!(
            [
                ranks(&[], 8, true),
                ranks(&[], 7, true),
                ranks(&[], 8, false)
            ],
            [1, 4, 4]
        );
        assert_eq!(ranks(&[("OMPI_COMM_WORLD_SIZE", "2")], 8, true), 2);
    }
}

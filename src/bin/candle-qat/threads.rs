//! Sizes the thread pools of a program. The examples use this file too.

/// The ranks that share a host, as Open MPI, MPICH and `srun` give them.
const RANKS_ON_HOST: [&str; 3] = [
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "SLURM_STEP_TASKS_PER_NODE",
];

/// Gives candle no more threads than this process may run at once, nor more than its share of the host,
/// unless the user chose a number.
///
/// candle counts physical cores, whatever the affinity or the quota, and its idle workers spin.
///
/// # Safety
/// It sets an environment variable, so the process must have no other thread yet.
#[allow(unsafe_code)]
pub unsafe fn fit_to_allowance() {
    const VARIABLE: &str = "RAYON_NUM_THREADS";
    if std::env::var_os(VARIABLE).is_none()
        && let Ok(allowed) = std::thread::available_parallelism()
    {
        let chosen = std::env::var("CANDLE_NUM_THREADS")
            .ok()
            .and_then(|count| count.parse().ok());
        let neighbours = RANKS_ON_HOST.iter().find_map(|name| {
            // Slurm writes `4(x2),3` for several hosts.
            std::env::var(name)
                .ok()?
                .split(['(', ','])
                .next()?
                .parse::<usize>()
                .ok()
        });
        let cores = candle_core::utils::get_num_threads() / neighbours.unwrap_or(1).max(1);
        let count = chosen.unwrap_or(cores.clamp(1, allowed.get()));
        // SAFETY: the caller vouches that no other thread reads the environment.
        unsafe { std::env::set_var(VARIABLE, count.to_string()) };
    }
}

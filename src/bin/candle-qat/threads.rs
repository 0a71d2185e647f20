//! Sizes the thread pools of a program. The examples use this file too.

/// Gives candle no more threads than this process may run at once, unless the user chose a number.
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
        let count = chosen.unwrap_or(candle_core::utils::get_num_threads().min(allowed.get()));
        // SAFETY: the caller vouches that no other thread reads the environment.
        unsafe { std::env::set_var(VARIABLE, count.to_string()) };
    }
}

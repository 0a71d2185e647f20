//! What `run-wasm.mjs` lends a module, which has no output, clock or files of its own.

#[link(wasm_import_module = "host")]
unsafe extern "C" {
    /// The processor time that the process has used, which other programs disturb less than a clock.
    pub safe fn milliseconds() -> f64;
    safe fn input_len() -> usize;
    fn read_input(to: *mut u8);
    fn print_line(start: *const u8, len: usize);
}

/// Prints a line.
pub fn print(line: &str) {
    // SAFETY: the host reads only these bytes.
    unsafe { print_line(line.as_ptr(), line.len()) }
}

/// The bytes of the file that is named after the module on the command line.
pub fn input() -> Vec<u8> {
    let mut bytes = vec![0; input_len()];
    // SAFETY: the host writes `input_len` bytes.
    unsafe { read_input(bytes.as_mut_ptr()) };
    bytes
}

/// The host calls this before `main`. Without it, a panic is a trap with no message.
#[unsafe(no_mangle)]
extern "C" fn print_panics() {
    std::panic::set_hook(Box::new(|panic| print(&panic.to_string())));
}

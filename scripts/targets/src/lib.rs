//! The tests that run on other targets. Those of the library itself need files, threads and C code,
//! so this crate compiles the source of the integer product a second time, with its tests.

#[cfg(target_family = "wasm")]
pub mod host;

/// The integer product and what it imports. The other kernels have no code for these targets, and
/// their tests take minutes under an emulator.
#[cfg(test)]
#[allow(dead_code)]
#[path = "../../../src/kernel"]
mod kernel {
    pub mod simd;

    pub mod quantize {
        pub mod steps;
        pub mod table;
    }

    pub mod layer {
        mod conv;
        mod integer;
        mod matmul;
        mod rowwise;
    }
}

#[cfg(test)]
mod tests;

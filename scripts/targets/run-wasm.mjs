#!/usr/bin/env node
// Runs a program of this crate that was built for wasm32-unknown-unknown:
//   run-wasm.mjs MODULE [INPUT]
// src/host.rs is the other side of the imports.

import { readFileSync } from "node:fs";
import { setFlagsFromString } from "node:v8";

// Optimizes each function at its first call. A long test would otherwise stay in unoptimized code.
setFlagsFromString("--no-liftoff");
setFlagsFromString("--wasm-lazy-compilation");

const [path, inputPath] = process.argv.slice(2);
const module = new WebAssembly.Module(readFileSync(path));
const bytesAt = (start, len) => new Uint8Array(program.memory.buffer, start >>> 0, len);
let input;
const inputBytes = () => (input ??= readFileSync(inputPath));

const imports = {
  host: {
    milliseconds: () => (process.cpuUsage().user + process.cpuUsage().system) / 1000,
    input_len: () => inputBytes().length,
    read_input: (to) => bytesAt(to, inputBytes().length).set(inputBytes()),
    print_line: (start, len) => console.log(new TextDecoder().decode(bytesAt(start, len))),
  },
};
// The other imports are wasm-bindgen's, for random numbers. Loading and running need none.
for (const { module: from, name } of WebAssembly.Module.imports(module)) {
  (imports[from] ??= {})[name] ??= () => {
    throw new Error(`the module called ${from}.${name}, which this host does not have`);
  };
}

const program = new WebAssembly.Instance(module, imports).exports;
program.print_panics();
process.exitCode = program.main(0, 0);

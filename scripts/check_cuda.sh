#!/usr/bin/env bash
# Type-checks the feature `cuda` on a machine that has neither a GPU nor the CUDA toolkit.
#
# candle's build compiles its own GPU kernels with nvcc, which takes long and checks nothing of this
# crate. `cargo check` never loads them, so a stand-in writes empty files in their place. With NVCC
# set, that compiler is used instead. Two wheels give one:
#
#   pip install --target DIR nvidia-cuda-nvcc nvidia-cuda-cccl
#   NVCC=DIR/nvidia/cu13/bin/nvcc scripts/check_cuda.sh
set -euo pipefail
cd "$(dirname "$0")/.."

# A folder of its own, so that no real build can pick the empty kernels up.
export CARGO_TARGET_DIR="$PWD/target/cuda-check${NVCC:+-nvcc}"
export CUDA_COMPUTE_CAP=80 CUDARC_CUDA_VERSION=13000

if [[ -z "${NVCC:-}" ]]; then
  export NVCC="$CARGO_TARGET_DIR/bin/nvcc"
  mkdir -p "$(dirname "$NVCC")"
  cat >"$NVCC" <<'END'
#!/usr/bin/env bash
source="${!#}"
while (($#)); do
  case "$1" in
    --version) echo "Cuda compilation tools, release 13.0, V13.0.0" ;;
    --output-directory) : >"$2/$(basename "$source" .cu).ptx" ;;
    -o) : >"$2" ;;
  esac
  shift
done
END
  chmod +x "$NVCC"
fi

cargo check --locked --features cuda,cli --lib --bins --tests "$@"

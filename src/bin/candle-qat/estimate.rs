//! The estimate that starts a run.

use candle_qat::llm::Estimate;
use indicatif::{DecimalBytes, HumanDuration};
use serde_json::{Value, json};

pub fn json(estimate: &Estimate) -> Value {
    json!({
        "seconds": estimate.time.as_secs_f64(), "memory": estimate.memory, "memory_limit": estimate.memory_limit, "disk": estimate.disk,
        "steps": estimate.steps, "distil_steps": estimate.distil_steps, "windows": estimate.windows, "notes": estimate.notes,
    })
}

pub fn lines(estimate: &Estimate) -> Vec<String> {
    let Estimate {
        steps,
        distil_steps,
        windows,
        ..
    } = estimate;
    let [memory, limit, disk] =
        [estimate.memory, estimate.memory_limit, estimate.disk].map(DecimalBytes);
    let mut lines = vec![format!(
        "expected: about {}, {memory} of memory (of {limit}), and {disk} of disk",
        HumanDuration(estimate.time)
    )];
    if steps + distil_steps > 0 {
        lines.push(format!("plan: {steps} steps a block on {windows} windows, and a last pass of {distil_steps} steps"));
    }
    lines.extend(estimate.notes.iter().map(|note| format!("note: {note}")));
    lines
}

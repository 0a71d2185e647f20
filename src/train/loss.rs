//! The loss for learning from a float model.

use candle_core::{D, DType, Result, Tensor, bail};
use candle_nn::ops::log_softmax;

/// `temperature² · KL(teacher ‖ student)` between the softened logits along the last dimension,
/// averaged over the others. The teacher gets no gradient.
pub fn distillation_loss(student: &Tensor, teacher: &Tensor, temperature: f64) -> Result<Tensor> {
    if student.shape() != teacher.shape() {
        bail!(
            "distillation_loss: the student's logits are {:?} and the teacher's {:?}; they must agree",
            student.dims(),
            teacher.dims()
        )
    }
    if !(temperature > 0.0 && temperature.is_finite()) {
        bail!("distillation_loss: the temperature is {temperature}; it must be positive and finite")
    }
    let soften =
        |logits: &Tensor| log_softmax(&(logits.to_dtype(DType::F32)? / temperature)?, D::Minus1);
    let (student, teacher) = (soften(student)?, soften(&teacher.detach())?);
    // A class that the teacher rules out with -inf adds nothing, where 0 * inf would add NaN.
    let log_ratio = teacher
        .eq(f32::NEG_INFINITY)?
        .where_cond(&teacher.zeros_like()?, &(&teacher - student)?)?;
    (teacher.exp()? * log_ratio)?.sum(D::Minus1)?.mean_all()? * (temperature * temperature)
}

//! How much the inputs of a linear layer use each column of its weight.

#[derive(Debug, Default)]
pub(super) struct Importance(Option<Vec<f32>>);

impl Importance {
    /// Takes in finite rows of `columns` values.
    pub(super) fn add(&mut self, values: &[f32], columns: usize) {
        let totals = self.0.get_or_insert_with(|| vec![0.0; columns]);
        for row in values.chunks(columns) {
            // A row counts by its size, not its square, or a few huge ones would decide for all.
            let size = row.iter().map(|x| x * x).sum::<f32>().sqrt();
            if size.is_normal() {
                totals
                    .iter_mut()
                    .zip(row)
                    .for_each(|(total, x)| *total += x * x / size);
            }
        }
    }

    /// The weight of each column's squared error, if any input was seen.
    pub(super) fn columns(self) -> Option<Vec<f32>> {
        let mut columns = self.0?;
        // A column that calibration never used still counts a little.
        let floor = 1e-3 * columns.iter().sum::<f32>().max(1e-20) / columns.len() as f32;
        columns.iter_mut().for_each(|column| *column += floor);
        Some(columns)
    }
}

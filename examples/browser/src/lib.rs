//! A packed BERT in WebAssembly, which makes a vector of a sentence. `page/worker.js` calls it.
#![cfg(target_family = "wasm")]

use candle_core::{Device, Tensor};
use candle_qat::Qat;
use candle_transformers::models::bert::{BertModel, Config};
use wasm_bindgen::prelude::*;

#[wasm_bindgen]
pub struct Embedder(BertModel);

#[wasm_bindgen]
impl Embedder {
    /// From the bytes of a packed file, and the text of the model's `config.json`.
    #[wasm_bindgen(constructor)]
    pub fn new(packed: Vec<u8>, config: &str) -> Result<Self, JsError> {
        let config: Config = serde_json::from_str(config)
            .map_err(|error| JsError::new(&format!("config.json is not a BERT's: {error}")))?;
        let (model, _) =
            Qat::load_integer_bytes(packed, &Device::Cpu, |_, vb| BertModel::load(vb, &config))?;
        Ok(Self(model))
    }

    /// The mean state of a sentence's tokens, at length 1.
    pub fn embed(&self, tokens: &[u32]) -> Result<Vec<f32>, JsError> {
        let tokens = Tensor::new(tokens, &Device::Cpu)?.unsqueeze(0)?;
        let states = self.0.forward(&tokens, &tokens.zeros_like()?, None)?;
        let sum = states.squeeze(0)?.sum(0)?;
        Ok(sum
            .broadcast_div(&sum.sqr()?.sum_all()?.sqrt()?)?
            .to_vec1()?)
    }
}

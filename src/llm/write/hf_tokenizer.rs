//! A folder's tokenizer files from GGUF metadata.

use candle_core::Result;
use serde_json::{Value, json};

use crate::export::gguf::read::Gguf;
use crate::export::gguf::value::Value as Entry;
use crate::llm::read::tokenizer::from_gguf::{definition, field, special};
use crate::llm::read::tokenizer::special::SPECIAL;

/// tokenizer.json and tokenizer_config.json. The special tokens' numbers go into `config`.
pub(crate) fn files(file: &Gguf, config: &mut Value) -> Result<[Value; 2]> {
    let tokens = field(file, "tokens", Entry::as_texts)?;
    let mut settings = json!({"tokenizer_class": "PreTrainedTokenizerFast", "model_max_length": config["max_position_embeddings"]});
    for (stem, gguf_stem) in SPECIAL {
        if let Some((id, token)) = special(file, &tokens, gguf_stem) {
            settings[format!("{stem}_token")] = token.as_str().into();
            config[format!("{stem}_token_id")] = id.into();
        }
    }
    if let Some(template) = file.get("tokenizer.chat_template").and_then(Entry::as_text) {
        settings["chat_template"] = template.into();
    }
    Ok([definition(file)?, settings])
}

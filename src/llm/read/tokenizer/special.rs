//! The kinds of tokens, and the special ones.

/// The values of `tokenizer.ggml.token_type`.
pub(crate) mod kind {
    pub(crate) const NORMAL: i32 = 1;
    pub(crate) const UNKNOWN: i32 = 2;
    pub(crate) const CONTROL: i32 = 3;
    pub(crate) const USER_DEFINED: i32 = 4;
    pub(crate) const UNUSED: i32 = 5;
    pub(crate) const BYTE: i32 = 6;
}

/// What a token can be for: the stems of its keys in a folder, and in a GGUF file. The first of each
/// is the one that is written, and the folder's is the role's name.
pub(crate) const ROLES: [[&[&str]; 2]; 14] = [
    [&["bos"], &["bos"]],
    [&["eos"], &["eos"]],
    [&["eot"], &["eot"]],
    [&["eom"], &["eom"]],
    [&["unk"], &["unknown"]],
    [&["sep"], &["seperator"]],
    [&["pad"], &["padding"]],
    [&["mask"], &["mask"]],
    [&["fim_pre", "prefix"], &["fim_pre", "prefix"]],
    [&["fim_suf", "suffix"], &["fim_suf", "suffix"]],
    [&["fim_mid", "middle"], &["fim_mid", "middle"]],
    [&["fim_pad"], &["fim_pad"]],
    [&["fim_rep"], &["fim_rep"]],
    [&["fim_sep"], &["fim_sep"]],
];

/// The roles that llama.cpp stops at.
pub(crate) const STOPPING_ROLES: [&str; 6] = ["eos", "eot", "eom", "fim_pad", "fim_rep", "fim_sep"];

/// Tokens that start a turn, and do not look special.
pub(crate) const TURN_STARTS: [&str; 2] = ["<start_of_turn>", "[INST]"];

/// Tokens that llama.cpp takes for the end of a turn, whatever the metadata say.
pub(crate) const TURN_ENDS: [&str; 6] = [
    "<|eot_id|>",
    "<|im_end|>",
    "<|end|>",
    "<end_of_turn>",
    "<EOT>",
    "<｜end▁of▁sentence｜>",
];

/// Other tokens that it stops at by their text.
pub(crate) const OTHER_ENDS: [&str; 12] = [
    "<|eom_id|>",
    "<|endoftext|>",
    "<|end_of_text|>",
    "</s>",
    "<eos>",
    "<|eot|>",
    "<|return|>",
    "<|call|>",
    "<|fim_pad|>",
    "<|repo_name|>",
    "<|file_sep|>",
    "<end_of_utterance>",
];

pub(crate) fn stops_by_its_text(token: &str) -> bool {
    TURN_ENDS.contains(&token) || OTHER_ENDS.contains(&token)
}

/// Whether llama.cpp's converter makes a control token of an added one that is not marked special.
pub(crate) fn looks_special(token: &str) -> bool {
    let brackets = [("<|", "|>"), ("<｜", "｜>"), ("<unused", ">")];
    ["<pad>", "<mask>", "<2mass>", "[@BOS@]"].contains(&token)
        || brackets
            .iter()
            .any(|(open, close)| token.starts_with(open) && token.ends_with(close))
}

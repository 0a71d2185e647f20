//! The ways of splitting text before byte-level BPE that llama.cpp knows by name.

use rand::SeedableRng;
use rand::seq::IndexedRandom;
use serde_json::{Value, json};
use tokenizers::pre_tokenizers::PreTokenizerWrapper;
use tokenizers::{OffsetReferential, OffsetType, PreTokenizedString, PreTokenizer};

pub(crate) struct Splitting {
    /// Its names in `tokenizer.ggml.pre`. The first is the one that is written.
    pub(crate) names: &'static [&'static str],
    /// Each pattern in turn cuts the pieces before and after its matches.
    patterns: &'static [&'static str],
    /// Whether a piece that is a token is taken whole, with no look at the merges.
    pub(crate) whole_words: bool,
    /// Whether prompts start with BOS if the metadata do not say.
    pub(crate) adds_bos: bool,
}

const GPT2: &str = r"'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+";
const LLAMA3: &str = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+";
const QWEN2: &str = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+";
const QWEN35: &str = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?[\p{L}\p{M}]+|\p{N}| ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+";
const SEED_CODER: &str = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}\r\n]+|\s*[\r\n]+|\s+(?!\S)|\s+";
const TEKKEN: &str = r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+";
const GPT4O: &str = r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+(?i:'s|'t|'re|'ve|'m|'ll|'d)?|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*(?i:'s|'t|'re|'ve|'m|'ll|'d)?|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+";
const BLOOM: &str = r" ?[^(\s|.,!?…。，、।۔،)]+";
const DEEPSEEK_V3: &str = r"[!-/:-@\[-`{-~][A-Za-z]+|[^\r\n\p{L}\p{P}\p{S}]?[\p{L}\p{M}]+| ?[\p{P}\p{S}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+";
const DEEPSEEK_SCRIPTS: &str = r"[\x{800}-\x{9fa5}\x{ac00}-\x{d7ff}]+";
/// The letters that have a case, as DeepSeek's first tokenizer lists them.
const DEEPSEEK_LETTERS: &str = r"\s?[A-Za-z\x{b5}\x{c0}-\x{d6}\x{d8}-\x{f6}\x{f8}-\x{1ba}\x{1bc}-\x{1bf}\x{1c4}-\x{293}\x{295}-\x{2af}\x{370}-\x{373}\x{376}\x{377}\x{37b}-\x{37d}\x{37f}\x{386}\x{388}-\x{38a}\x{38c}\x{38e}-\x{3a1}\x{3a3}-\x{3f5}\x{3f7}-\x{481}\x{48a}-\x{52f}\x{531}-\x{556}\x{10a0}-\x{10c5}\x{13a0}-\x{13f5}\x{13f8}-\x{13fd}\x{1c90}-\x{1cba}\x{1cbd}-\x{1cbf}\x{1d00}-\x{1d2b}\x{1d6b}-\x{1d77}\x{1d79}-\x{1d9a}\x{1e00}-\x{1f15}\x{1f18}-\x{1f1d}\x{1f20}-\x{1f45}\x{1f48}-\x{1f4d}\x{1f50}-\x{1f57}\x{1f59}\x{1f5b}\x{1f5d}\x{1f5f}-\x{1f7d}\x{1f80}-\x{1fb4}\x{1fb6}-\x{1fbc}\x{1fbe}\x{1fc2}-\x{1fc4}\x{1fc6}-\x{1fcc}\x{1fd0}-\x{1fd3}\x{1fd6}-\x{1fdb}\x{1fe0}-\x{1fec}\x{1ff2}-\x{1ff4}\x{1ff6}-\x{1ffc}\x{2102}\x{2107}\x{210a}-\x{2113}\x{2115}\x{2119}-\x{211d}\x{2124}\x{2126}\x{2128}\x{212a}-\x{212d}\x{212f}-\x{2134}\x{2139}\x{213c}-\x{213f}\x{2145}-\x{2149}\x{214e}\x{2183}\x{2184}\x{2c00}-\x{2c7b}\x{2c7e}-\x{2ce4}\x{2ceb}-\x{2cee}\x{2cf2}\x{2cf3}\x{a640}-\x{a66d}\x{a680}-\x{a69b}\x{a722}-\x{a76f}\x{a771}-\x{a787}\x{a78b}-\x{a78e}\x{ab70}-\x{abbf}\x{fb00}-\x{fb06}\x{fb13}-\x{fb17}\x{ff21}-\x{ff3a}\x{ff41}-\x{ff5a}\x{10400}-\x{1044f}\x{104b0}-\x{104d3}\x{104d8}-\x{104fb}\x{10c80}-\x{10cb2}\x{10cc0}-\x{10cf2}\x{118a0}-\x{118df}\x{1e900}-\x{1e943}]+";
const DIGIT: &str = r"\p{N}";
const TRIPLES: &str = "[0-9][0-9][0-9]";

const fn plain(names: &'static [&'static str], patterns: &'static [&'static str]) -> Splitting {
    Splitting {
        names,
        patterns,
        whole_words: false,
        adds_bos: false,
    }
}

const fn like_llama3(
    names: &'static [&'static str],
    patterns: &'static [&'static str],
) -> Splitting {
    Splitting {
        names,
        patterns,
        whole_words: true,
        adds_bos: true,
    }
}

#[rustfmt::skip]
static KNOWN: [Splitting; 17] = [
    plain(&["gpt-2", "phi-2", "mpt", "olmo", "jais", "trillion", "granite-docling", "gigachat", "a.x-4.0", "mellum", "exaone4"], &[GPT2]),
    plain(&["smollm", "starcoder", "refact", "command-r", "codeshell", "exaone", "minerva-7b", "mellum2"], &[DIGIT, GPT2]),
    like_llama3(&["llama-bpe", "llama3", "llama-v3", "falcon3", "falcon-h1", "midm-2.0", "lfm2"], &[LLAMA3]),
    plain(&["smaug-bpe", "dbrx", "chatglm-bpe"], &[LLAMA3]),
    Splitting { adds_bos: false, ..like_llama3(&["glm4", "glm5"], &[LLAMA3]) },
    plain(&["qwen2", "deepseek-r1-qwen", "kormo", "megrez", "stablelm2", "hunyuan", "solar-open", "grok-2"], &[QWEN2]),
    plain(&["qwen35"], &[QWEN35]),
    plain(&["seed-coder"], &[SEED_CODER]),
    like_llama3(&["tekken", "pixtral"], &[TEKKEN]),
    plain(&["gpt-4o", "llama4", "kanana2", "minimax-m2"], &[GPT4O]),
    plain(&["deepseek-llm"], &[r"[\r\n]", DEEPSEEK_LETTERS, r"\s?[!-/:-~！-／：-～‘-‟\x{3000}-。]+", r"\s+\z", DEEPSEEK_SCRIPTS, r"\p{N}+"]),
    plain(&["deepseek-coder"], &[r"[\r\n]", r"\s?\p{L}+", r"\s?\p{P}+", DEEPSEEK_SCRIPTS, DIGIT]),
    plain(&["deepseek-v3", "hunyuan-dense", "joyai-llm"], &[r"\p{N}{1,3}", r"[\x{4e00}-\x{9fa5}\x{3040}-\x{30ff}]+", DEEPSEEK_V3]),
    plain(&["falcon"], &[r"[\p{P}$+<=>^~|`]+", GPT2, TRIPLES]),
    plain(&["bloom", "poro-chat", "gpt3-finnish"], &[BLOOM]),
    plain(&["viking"], &[BLOOM, DIGIT]),
    plain(&["default"], &[r"[\p{P}$+<=>^~|]+", GPT2, r"\p{N}+", TRIPLES]),
];

/// Seeded lines in which every sort of character meets every other, and long runs of each.
fn probe() -> Vec<String> {
    #[rustfmt::skip]
    const ATOMS: [&str; 40] = [
        " ", " ", " ", "    ", "\n", "\r\n", "\t", "\u{a0}", "a", "word", "B", "Up", "é", "e\u{301}", "Жж", "ǅ", "中文", "かな", "한",
        "ไทย", "ع", "1", "23", "45678", "½", "٣", "'s", "'LL", "'", ".", ",", "/", "_", "$", "`", "(", "“", "。", "！", "🦙",
    ];
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
    let mut line = |_| {
        (0..32)
            .filter_map(|_| ATOMS.choose(&mut rng).copied())
            .collect()
    };
    let mut lines: Vec<String> = (0..192).map(&mut line).collect();
    lines.extend(('!'..='~').map(|c| format!("a{c}{c}a {c}1{c} a'{c}a")));
    lines.push("we're I've we'd I'm it'll".into());
    lines.extend([" ", "\n", "a", "1", "."].map(|atom| atom.repeat(600) + "B"));
    lines
}

/// The pieces that a `pre_tokenizer` cuts each line into.
fn pieces<'a>(
    pre_tokenizer: &Value,
    lines: &'a [String],
) -> Option<impl Iterator<Item = Option<Vec<String>>> + use<'a>> {
    let splitter: PreTokenizerWrapper = serde_json::from_str(&pre_tokenizer.to_string()).ok()?;
    Some(lines.iter().map(move |line| {
        let mut text = PreTokenizedString::from(line.as_str());
        splitter.pre_tokenize(&mut text).ok()?;
        let pieces = text.get_splits(OffsetReferential::Original, OffsetType::None);
        Some(
            pieces
                .into_iter()
                .map(|(piece, ..)| piece.to_owned())
                .collect(),
        )
    }))
}

impl Splitting {
    pub(crate) fn named(name: &str) -> Option<&'static Self> {
        KNOWN.iter().find(|known| known.names.contains(&name))
    }

    /// The one that cuts text as a tokenizer.json does, however that spells it.
    pub(crate) fn of(definition: &Value) -> Option<&'static Self> {
        let (stated, mut lines) = (&definition["pre_tokenizer"], probe());
        // Any word that it treats apart occurs in its own description.
        lines.push(stated.to_string());
        let theirs: Vec<_> = pieces(stated, &lines)?.collect();
        let whole_words = definition["model"]["ignore_merges"] == true;
        let mut candidates = Vec::from_iter(&KNOWN);
        candidates.sort_by_key(|known| known.whole_words != whole_words);
        candidates.into_iter().find(|known| {
            pieces(&known.pre_tokenizer(), &lines)
                .is_some_and(|ours| ours.eq(theirs.iter().cloned()))
        })
    }

    /// Whether the models of this name compose their text (NFC) if the metadata do not say.
    pub(crate) fn composes(name: &str) -> bool {
        ["qwen2", "deepseek-r1-qwen", "qwen35"].contains(&name)
    }

    /// The `pre_tokenizer` of tokenizer.json.
    pub(crate) fn pre_tokenizer(&self) -> Value {
        // The byte-level step has GPT-2's pattern built in.
        let own = self.patterns.strip_suffix(&[GPT2]);
        let split = |pattern: &&str| match *pattern {
            DIGIT => json!({"type": "Digits", "individual_digits": true}),
            _ => {
                json!({"type": "Split", "pattern": {"Regex": pattern}, "behavior": "Isolated", "invert": false})
            }
        };
        let mut steps: Vec<_> = own.unwrap_or(self.patterns).iter().map(split).collect();
        steps.push(json!({"type": "ByteLevel", "add_prefix_space": false, "trim_offsets": true, "use_regex": own.is_some()}));
        json!({"type": "Sequence", "pretokenizers": steps})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_probe_tells_all_patterns_apart() {
        for known in &KNOWN {
            let definition = json!({"pre_tokenizer": known.pre_tokenizer(), "model": {"ignore_merges": known.whole_words}});
            let found = Splitting::of(&definition).map(|found| (found.patterns, found.whole_words));
            assert_eq!(
                found,
                Some((known.patterns, known.whole_words)),
                "{}",
                known.names[0]
            );
        }
    }
}

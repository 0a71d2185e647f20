//! Conversations as text to tune and score on.

use rand::Rng;
use tokenizers::pre_tokenizers::byte_level::ByteLevel;

use super::*;

/// Turns are `<s>`, the role's first letter, the content and `<end>`.
const SHORT: &str =
    "{% for m in messages %}<s>{{ m.role[0] }}{{ m.content }}{{ eos_token }}{% endfor %}";

fn added(id: usize, text: &str, normalized: bool) -> Value {
    json!({"id": id, "content": text, "single_word": false, "lstrip": false, "rstrip": false, "normalized": normalized, "special": true})
}

/// A model whose `<s>` is token 34, and whose BOS is token 35.
fn chatty(template: &str, adds_bos: bool) -> Tiny {
    let tiny = Tiny::new("llama");
    tiny.edit("tokenizer.json", |tokenizer| {
        tokenizer["added_tokens"] = json!([
            added(33, "<end>", false),
            added(34, "<s>", false),
            added(35, "<b>", false)
        ]);
    });
    tiny.write(
        "tokenizer_config.json",
        json!({"bos_token": "<b>", "add_bos_token": adds_bos, "chat_template": template}),
    );
    tiny
}

/// A model that has a token for every byte, then `<s>`, `<end>` and `<|start|>`. It takes a text as
/// one word, so its merges could make `<s>`.
fn bytewise(template: &str) -> (Tiny, tokenizers::Tokenizer) {
    let (tiny, mut tokens) = (
        Tiny::new("llama"),
        Vec::from_iter(ByteLevel::alphabet().into_iter().map(String::from)),
    );
    tokens.sort();
    tokens.extend(["<s>", "<end>", "<|start|>", "<s"].map(String::from));
    let bytes = json!({"type": "ByteLevel", "add_prefix_space": false, "trim_offsets": true, "use_regex": false});
    tiny.write("tokenizer.json", json!({
        "added_tokens": [added(256, "<s>", false), added(257, "<end>", true), added(258, "<|start|>", false)],
        "pre_tokenizer": bytes, "decoder": bytes,
        "model": {"type": "BPE", "vocab": tokens.into_iter().zip(0..).collect::<HashMap<_, u32>>(), "merges": [["<", "s"], ["<s", ">"]]},
    }));
    tiny.write(
        "tokenizer_config.json",
        json!({"bos_token": "<s>", "eos_token": "<end>"}),
    );
    tiny.write("chat_template.jinja", template);
    let decoder = tokenizers::Tokenizer::from_file(tiny.path.join("tokenizer.json")).unwrap();
    (tiny, decoder)
}

fn lines(tiny: &Tiny, records: &[Value]) -> Result<Text> {
    let file: String = records.iter().map(|record| format!("{record}\n")).collect();
    std::fs::write(tiny.beside("chats.jsonl"), file)?;
    Text::open(tiny.beside("chats.jsonl"))
}

/// Each turn is its role's first letter, and what is said.
fn chat(turns: &[&str]) -> Value {
    let message = |turn: &&str| {
        let role = ["system", "user", "assistant"]
            .into_iter()
            .find(|role| role.starts_with(&turn[..1]));
        json!({"role": role, "content": turn[1..]})
    };
    json!({"messages": turns.iter().map(message).collect::<Value>()})
}

#[test]
fn prompts_are_those_of_transformers() -> Result<()> {
    let read = |name: &str| std::fs::read_to_string(in_repository("tests/data/chats").join(name));
    let (tiny, tokenizer) = bytewise(&read("template.jinja")?);
    let expected: Vec<String> = serde_json::from_str(&read("expected.json")?).unwrap();
    let text = Text::open(in_repository("tests/data/chats/chats.jsonl"))?;
    let tokens = open(&tiny.path).tokenize(&text, usize::MAX)?;
    assert_eq!(tokenizer.decode(&tokens, false).unwrap(), expected.concat());
    assert_eq!(
        tokens,
        tokenizer
            .encode(expected.concat(), false)
            .unwrap()
            .get_ids()
    );
    assert_eq!(open(&tiny.path).tokenize(&text, 300)?, tokens[..300]);
    Ok(())
}

#[test]
fn every_layout_of_a_conversation_reads_alike_from_both_formats() -> Result<()> {
    let tiny = chatty(SHORT, false);
    let turns = chat(&["uwhy", "aso"]);
    let [question, answer] = [0, 1].map(|turn| json!([turns["messages"][turn]]));
    for model in [open(&tiny.path), open(&tiny.gguf())] {
        let expected = model.tokenize(&Text::new("a\n<s>uwhy<end><s>aso<end>b\n"), 99)?;
        for record in [
            turns.clone(),
            json!([turns]),
            json!({"prompt": "why", "completion": "so", "text": null}),
            json!({"prompt": question, "completion": answer}),
        ] {
            let text = lines(&tiny, &[json!("a"), record, json!({"text": "b"})])?;
            assert_eq!(model.tokenize(&text, 99)?, expected);
            assert_eq!(text.as_str(), "a\nwhy\nso\nb\n");
        }
    }
    Ok(())
}

#[test]
fn tools_choose_their_template() -> Result<()> {
    let tiny = chatty(SHORT, false);
    tiny.write(
        "additional_chat_templates/tool_use.jinja",
        "{{ tools[0].name }}",
    );
    let records = [
        json!([{"name": "x"}]),
        json!(r#"[{"name": "y"}]"#),
        Value::Null,
    ]
    .map(|tools| json!({"prompt": "a", "completion": "b", "tools": tools}));
    for model in [open(&tiny.path), open(&tiny.gguf())] {
        assert_eq!(
            model.tokenize(&lines(&tiny, &records)?, 99)?,
            model.tokenize(&Text::new("xy<s>ua<end><s>ab<end>"), 99)?
        );
    }
    Ok(())
}

#[test]
fn nothing_in_a_message_becomes_a_special_token_or_code() -> Result<()> {
    let (tiny, tokenizer) = bytewise(
        "<s>{% for part in messages[0].content %}{{ part.text | trim }}{% endfor %}{{ messages[0].role }}{{ tools | tojson }}<end>",
    );
    #[rustfmt::skip]
    let atoms = ["<s>", "<end>", "<|start|>", "<", "<|", "s>", "end>", "start|>", " ", "é", "\u{fdd0}", "{{ bos_token }}", "{%"];
    let (model, mut rng) = (open(&tiny.path), rand_chacha::ChaCha8Rng::seed_from_u64(0));
    for _ in 0..200 {
        let [a, b, role, key] = [(); 4].map(|()| {
            let count = rng.random_range(0..4);
            (0..count)
                .map(|_| *atoms.choose(&mut rng).unwrap())
                .collect::<String>()
        });
        let tools = json!([[key]]);
        let record = json!({"messages": [{"role": role, "content": [{"text": a}, {"text": b}]}], "tools": tools});
        let tokens = model.tokenize(&lines(&tiny, &[record])?, 999)?;
        let prompt = format!("<s>{}{}{role}{tools}<end>", a.trim(), b.trim());
        assert_eq!(tokenizer.decode(&tokens, false).unwrap(), prompt);
        let special = tokens
            .into_iter()
            .filter(|token| (256..259).contains(token));
        assert_eq!(Vec::from_iter(special), [256, 257], "{prompt}");
    }
    Ok(())
}

#[test]
fn windows_start_at_a_turn_of_the_user() -> Result<()> {
    let records = [
        chat(&[
            "sx",
            "ua",
            "ab",
            "uc",
            "ad",
            "ue",
            "afffffffffffffffff",
            "ug",
            "ah",
        ]),
        chat(&["ui", "aj"]),
        json!("klmnopqrsuvwxyz"),
        chat(&["uyyyyyyyyyyyyyyyyyyyy"]),
    ];
    let without_bos = [
        "<s>sx<end><s>ua<end><s>ab<end><s>uc<end>",
        "<s>sx<end><s>uc<end><s>ad<end><s>ue<end>",
        "<s>sx<end><s>ue<end><s>affffff",
        "<s>sx<end><s>ug<end><s>ah<end><s>ui<end>",
        "<s>ui<end><s>aj<end>klmnopqr",
        "suvwxyz\n<s>uyyyyyy",
        "<s>uyyyyyyyyyyyyyy",
    ];
    let with_bos = [
        "<b><s>sx<end><s>ua<end><s>ab<end><s>uc",
        "<b><s>sx<end><s>uc<end><s>ad<end><s>ue",
        "<b><s>sx<end><s>ue<end><s>afffff",
        "<b><s>sx<end><s>ug<end><s>ah<end><b><s>u",
        "<b><s>ui<end><s>aj<end><b>klmnop",
        "<b>qrsuvwxyz\n<b><s>uyy",
        "<b><s>uyyyyyyyyyyyyy",
    ];
    for (tiny, windows) in [
        (chatty(SHORT, false), without_bos),
        (chatty(SHORT, true), with_bos),
        (
            chatty(&format!("{{{{ bos_token }}}}{SHORT}"), true),
            with_bos,
        ),
    ] {
        let (model, text) = (open(&tiny.path), lines(&tiny, &records)?);
        // Plain text is cut every 16 tokens, and its special tokens count.
        let plain = windows.concat();
        let plain = Text::new(plain.strip_prefix("<b>").unwrap_or(&plain));
        assert_eq!(
            model.score(&text, 16, 7, Some(&model))?,
            model.score(&plain, 16, 7, Some(&model))?
        );
        assert_refused(
            model.score(&text, 16, 8, None),
            &["chats.jsonl", "112 tokens"],
        );
        let settings = small(INT4).windows(4).context(16).steps(2).batch(1);
        settings.run(&model, &text, tiny.beside("a"), |_| {})?;
        settings.run(&model, &plain, tiny.beside("b"), |_| {})?;
        assert!(bits(&logits(&tiny.beside("a"))) == bits(&logits(&tiny.beside("b"))));
    }
    Ok(())
}

#[test]
fn bad_conversations_are_named() {
    let tiny = chatty(SHORT, false);
    for (record, fault) in [
        (json!({"messages": "hello"}), "not as a list"),
        (json!({"messages": []}), "empty"),
        (
            json!({"messages": [{"from": "human", "value": "a"}]}),
            "number 1, that has no `role`",
        ),
        (
            json!({"messages": [{"role": "user", "content": 7}]}),
            "no `content`",
        ),
        (json!({"prompt": "a"}), "`completion`"),
        (
            json!({"prompt": "a", "completion": 7}),
            "`completion` that is neither",
        ),
        (
            json!({"prompt": "a", "completion": "b", "tools": "c"}),
            "`tools`",
        ),
    ] {
        assert_refused(
            lines(&tiny, &[chat(&["ua"]), record]),
            &["chats.jsonl", "line 2", fault],
        );
    }
}

#[test]
fn a_template_that_fails_is_named_before_any_work() -> Result<()> {
    let endless = "{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}";
    let doubling = |step: &str, end: &str| {
        format!(
            "{{% set n = namespace(s='a') %}}{{% for a in range(60) %}}{{% set n.s = {step} %}}{{% endfor %}}{{{{ n.s {end} }}}}"
        )
    };
    for (template, words) in [
        (
            "\n{{ raise_exception('Roles must alternate') }}",
            ["chats.jsonl: line 1", "its line 2: Roles must alternate"],
        ),
        ("{% if %}", ["model", "cannot be read"]),
        ("{{ strftime_now('%Q') }}", ["line 1", "%Q"]),
        ("{% include 'config.json' %}", ["line 1", "config.json"]),
        ("{{ nothing }}", ["line 1", "makes nothing"]),
        (
            "a{{ messages[0].content.split('<end>')[0] }}",
            ["line 1", "special token \"<end>\""],
        ),
        (endless, ["line 1", "limit"]),
        ("{{ '{:>9999999999}'.format('a') }}", ["line 1", "limit"]),
        (
            "{% set s = 'a' * 100000 %}{{ s.replace('a', s) }}",
            ["line 1", "limit"],
        ),
        (
            "{% set s = 'a' * 100000 %}{{ s.join(s) }}",
            ["line 1", "limit"],
        ),
        (&doubling("n.s + n.s", ""), ["line 1", "limit"]),
        (
            &doubling("[n.s, n.s]", "== n.s | list"),
            ["line 1", "limit"],
        ),
        (
            &doubling("n.s | list + n.s | list", "| sum"),
            ["line 1", "limit"],
        ),
        (&doubling("[[[n.s]]]", "| string"), ["line 1", "limit"]),
        (
            &doubling("{'a%}': n}", "| string"),
            ["line 1", "holds itself"],
        ),
        (
            &format!("{}{{{{ a }}}}", "{% set a = [a, a] %}".repeat(60)),
            ["line 1", "limit"],
        ),
        (
            &format!("{{{{ a{} }}}}", ".b".repeat(100_000)),
            ["line 1", "undefined"],
        ),
        (
            &format!("{{% if 0 %}}{}{{% endif %}}", "{% elif 0 %}".repeat(50_000)),
            ["line 1", "makes nothing"],
        ),
        (&doubling("[n.s, n.s]", "| tojson"), ["line 1", "limit"]),
    ] {
        let tiny = chatty(template, false);
        let text = lines(&tiny, &[chat(&["ua<end>b"])])?;
        assert_refused(
            small(INT4).run(&open(&tiny.path), &text, tiny.beside("out"), |_| {}),
            &words,
        );
        assert!(!tiny.beside("out.partial").exists());
        assert_eq!(open(&tiny.path).tokenize(&Text::new("ab"), 9)?, [0, 1]);
    }
    let tiny = Tiny::new("llama");
    let text = lines(&tiny, &[chat(&["ua"])])?;
    assert_refused(
        open(&tiny.path).tokenize(&text, 9),
        &["no default chat template", "`text`"],
    );
    Ok(())
}

#[test]
fn a_bos_that_only_the_template_adds_starts_plain_windows_too() -> Result<()> {
    let text = Text::new(prose(1, 200));
    let score = |template: &str, adds_bos| {
        let tiny = chatty(template, adds_bos);
        [tiny.path.clone(), tiny.gguf()]
            .map(|path| open(&path).score(&text, 16, 4, None).unwrap().perplexity)
    };
    let opening = format!("{{{{ bos_token }}}}{SHORT}");
    assert_eq!(score(&opening, false), score(SHORT, true));
    assert_ne!(score(&opening, false), score(SHORT, false));
    // A BOS that starts each turn is no opening.
    assert_eq!(
        score(&SHORT.replace("<s>", "<b>"), false),
        score(SHORT, false)
    );
    Ok(())
}

#[test]
fn exchanges_that_windows_cut_or_never_show_are_counted_in_a_note() -> Result<()> {
    let (tiny, long) = (chatty(SHORT, false), "word ".repeat(20));
    let notes = |turns: &[&str]| {
        let text = lines(&tiny, &vec![chat(turns); 12])?;
        let settings = small(INT4).windows(4).batch(1);
        Ok::<_, candle_core::Error>(
            settings
                .estimate(&open(&tiny.path), &text, tiny.beside("out"))?
                .notes
                .concat(),
        )
    };
    assert!(
        notes(&[&format!("s{long}"), "uwhy", "aso"])?
            .contains("12 of 12 exchanges reach no window")
    );
    assert!(notes(&["uwhy", &format!("a{long}")])?.contains("12 of 12 exchanges lose their end"));
    assert_eq!(notes(&["uwhy is it", "ait is so"])?, "");
    Ok(())
}

//! A model's chat templates, run as transformers runs them.

use std::collections::BTreeMap;
use std::sync::Arc;

use candle_core::{Error, Result, bail};
use minijinja::syntax::SyntaxConfig;
use minijinja::value::{Value, ValueKind};
use minijinja::{AutoEscape, Environment, ErrorKind};

use super::conversation::Conversation;
use super::limits::{self, STACK, STACK_FOR_EACH_BYTE, contained};
use super::python;
use crate::error::listing;
use crate::llm::read::generation::DEFAULT_TEMPLATE;
use crate::llm::read::tokenizer::definition::Tokenizer;

/// What a template may spend on one conversation: a step, or 64 bytes that it makes, costs 1.
const FUEL: u64 = 1 << 22;
/// The template that transformers prefers for a conversation with tools.
const TOOL_TEMPLATE: &str = "tool_use";

pub(super) struct Templates(Arc<Environment<'static>>);

/// The source as it is run. transformers' `{% generation %}` only notes where the assistant speaks, so a plain
/// scope serves.
fn prepared(source: &str) -> String {
    let plain = |piece: &str| {
        let tag = piece.split_once("%}").map_or("", |(tag, _)| tag);
        match tag.trim_matches(['-', '+']).trim() {
            "generation" | "endgeneration" => piece.replacen("generation", "with", 1),
            _ => limits::with_check(piece).unwrap_or_else(|| piece.to_owned()),
        }
    };
    Vec::from_iter(source.split("{%").map(plain)).join("{%")
}

fn described(error: &minijinja::Error) -> String {
    let cause = match (error.kind(), error.detail()) {
        (ErrorKind::OutOfFuel, _) => format!("it passes the limit of {FUEL} steps"),
        (_, Some(detail)) => format!("{:.300}", detail.replace('\n', " ")),
        (kind, None) => kind.to_string(),
    };
    format!("its line {}: {cause}", error.line().unwrap_or(1))
}

impl Templates {
    pub(super) fn new(
        mut sources: BTreeMap<String, String>,
        tokenizer: &Tokenizer,
    ) -> Result<Self> {
        if !sources.contains_key(DEFAULT_TEMPLATE) {
            bail!(
                "it has no default chat template (its templates: {}), so it cannot read conversations; give plain text, or records with a `text` field",
                listing(sources.keys())
            )
        }
        let mut jinja = Environment::new();
        let syntax = SyntaxConfig::builder()
            .trim_blocks(true)
            .lstrip_blocks(true)
            .build();
        jinja.set_syntax(syntax.map_err(Error::msg)?);
        jinja.set_auto_escape_callback(|_| AutoEscape::None);
        jinja.set_fuel(Some(FUEL));
        jinja.set_unknown_method_callback(python::method);
        jinja.add_function(limits::KEPT, limits::kept);
        jinja.set_formatter(|out, state, value| {
            limits::weigh(state, value, &Value::UNDEFINED, 0)?;
            minijinja::escape_formatter(out, state, value)
        });
        jinja.add_function("raise_exception", python::raise_exception);
        jinja.add_function("strftime_now", python::strftime_now);
        jinja.add_filter("tojson", python::tojson);
        // These three differ in Python's Jinja.
        jinja.add_filter("indent", python::indent);
        jinja.add_test("sequence", |value: &Value| {
            use ValueKind::{Map, Seq, String, Undefined};
            matches!(value.kind(), Map | Seq | String | Undefined)
        });
        jinja.add_test("iterable", |value: &Value| {
            !value.is_none() && value.try_iter().is_ok()
        });
        for (role, &id) in &tokenizer.roles {
            if let Some(text) = tokenizer.text(id) {
                jinja.add_global(format!("{role}_token"), text);
            }
        }
        sources.retain(|name, _| [DEFAULT_TEMPLATE, TOOL_TEMPLATE].contains(&name.as_str()));
        let longest = sources.values().map(String::len).max().unwrap_or(0);
        let compiled = contained(STACK + STACK_FOR_EACH_BYTE * longest, move || {
            let mut jinja = jinja.clone();
            for (name, source) in &sources {
                jinja.add_template_owned(name.clone(), prepared(source))?;
            }
            Ok(Self(jinja.into()))
        });
        compiled.or_else(|error| bail!("its chat template cannot be read, at {}; mend it, or give the conversations as records with a `text` field", described(&error)))
    }

    /// The conversation goes in as values, so nothing in it is ever run.
    pub(super) fn render(&self, conversation: &Conversation) -> Result<String> {
        let Conversation { messages, tools } = conversation;
        let (jinja, has_tools) = (self.0.clone(), !tools.is_none());
        let given = Value::from_pairs([
            ("messages", Value::from(messages.clone())),
            ("tools", tools.clone()),
            ("documents", ().into()),
            ("add_generation_prompt", false.into()),
        ]);
        let rendered = contained(STACK, move || {
            let for_tools = jinja.get_template(TOOL_TEMPLATE).ok().filter(|_| has_tools);
            for_tools
                .map_or_else(|| jinja.get_template(DEFAULT_TEMPLATE), Ok)?
                .render(given.clone())
        });
        match rendered {
            Ok(prompt) if !prompt.is_empty() => Ok(prompt),
            Ok(_) => bail!(
                "the model's chat template makes nothing of it; check its roles, or remove it"
            ),
            Err(error) => bail!(
                "the model's chat template refuses it, at {}; mend or remove this conversation",
                described(&error)
            ),
        }
    }
}

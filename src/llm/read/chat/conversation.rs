//! A record that holds a conversation: as `messages`, as a `prompt` and a `completion`, or in the shapes
//! of Alpaca and ShareGPT.

use candle_core::{Error, Result};
use minijinja::value::{Value, ValueKind};
use serde::{Deserialize, Serialize};

/// The names that data sets give to an assistant's reasoning. Templates read the first two.
const REASONING: [&str; 3] = ["reasoning_content", "thinking", "reasoning"];

/// A field that is there and not null.
pub(crate) fn field(object: &Value, name: &str) -> Option<Value> {
    let value = object.get_attr(name).ok();
    value.filter(|value| !value.is_undefined() && !value.is_none())
}

/// The keys and values of an object, in the order of its file.
pub(crate) fn entries(object: &Value) -> impl Iterator<Item = (Value, Value)> + use<> {
    let pairs = object.as_object().and_then(|inner| inner.try_iter_pairs());
    pairs
        .filter(|_| object.kind() == ValueKind::Map)
        .into_iter()
        .flatten()
}

/// The items of a list.
pub(crate) fn items(list: &Value) -> Option<Vec<Value>> {
    let all = list
        .try_iter()
        .ok()
        .filter(|_| matches!(list.kind(), ValueKind::Seq | ValueKind::Iterable))?;
    Some(all.collect())
}

pub(super) fn has_role(message: &Value, roles: &[&str]) -> bool {
    field(message, "role").is_some_and(|role| roles.contains(&role.as_str().unwrap_or("")))
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Conversation {
    pub(super) messages: Vec<Value>,
    /// A list, or none.
    pub(super) tools: Value,
}

fn message(role: &str, content: Value) -> Value {
    Value::from_pairs([("role", role.into()), ("content", content)])
}

/// A message's fault, or the message as transformers hands it on: without null fields, and with its
/// reasoning under the names that templates read.
fn checked(message: Value) -> std::result::Result<Value, &'static str> {
    let kind = |name| field(&message, name).map(|value| value.kind());
    if kind("role") != Some(ValueKind::String) {
        return Err("has no `role` that is a string");
    }
    match kind("content") {
        Some(ValueKind::String | ValueKind::Seq) => {}
        None if kind("tool_calls").is_some() => {}
        _ => return Err("has no `content` that is a string or a list"),
    }
    let reasoning = REASONING.iter().find_map(|name| field(&message, name));
    let aliases = REASONING[..2]
        .iter()
        .filter_map(|&name| Some((name.into(), reasoning.clone()?)));
    let fields = entries(&message).filter(|(_, value)| !value.is_none());
    Ok(Value::from_pairs(fields.chain(aliases)))
}

/// The messages of an Alpaca record: `instruction` and `output`, perhaps with `input` or `context`, and a `history` of pairs.
fn alpaca(record: &Value, output: Value) -> std::result::Result<Vec<Value>, String> {
    let parts = ["instruction", "input", "context"]
        .into_iter()
        .filter_map(|name| field(record, name));
    let parts = parts
        .map(|part| part.as_str().map(str::to_owned))
        .collect::<Option<Vec<_>>>();
    let mut parts = parts.ok_or("has an `instruction` or an `input` that is no string")?;
    parts.retain(|part| !part.is_empty());
    let mut pairs = match field(record, "history") {
        Some(history) => items(&history).and_then(|pairs| {
            pairs
                .iter()
                .map(|pair| items(pair)?.try_into().ok())
                .collect()
        }),
        None => Some(Vec::new()),
    }
    .ok_or("has a `history` that is no list of pairs")?;
    pairs.push([parts.join("\n").into(), output]);
    let exchange =
        |[question, answer]: [Value; 2]| [message("user", question), message("assistant", answer)];
    Ok(pairs.into_iter().flat_map(exchange).collect())
}

/// A ShareGPT turn, with `from` and `value`, as a message. Any other stays as it is.
fn share_gpt(turn: Value) -> Value {
    let (Some(from), Some(value)) = (field(&turn, "from"), field(&turn, "value")) else {
        return turn;
    };
    let role = match from.as_str().unwrap_or("") {
        "human" => "user",
        "gpt" | "function_call" => "assistant",
        "observation" => "tool",
        other => other,
    };
    message(role, value)
}

impl Conversation {
    pub(super) fn exchange(question: &str, answer: &str) -> Self {
        Self {
            messages: vec![
                message("user", question.into()),
                message("assistant", answer.into()),
            ],
            tools: ().into(),
        }
    }

    /// The conversation in a record, if that has the fields of one, or what is wrong with it.
    pub(crate) fn of(record: &Value) -> std::result::Result<Option<Self>, String> {
        let listed = |name: &str, list: &Value| {
            items(list).ok_or(format!("has `{name}`, but not as a list"))
        };
        let side = |name: &str, role: &str, given: Value| match given.kind() {
            ValueKind::String => Ok(vec![message(role, given)]),
            _ => items(&given).ok_or(format!(
                "has a `{name}` that is neither a string nor a list"
            )),
        };
        // Data sets differ in what they call each part.
        let names: [&[&str]; 6] = [
            &["messages"],
            &["prompt", "question"],
            &["completion", "response", "answer", "chosen"],
            &["conversations", "conversation"],
            &["instruction", "input"],
            &["output", "response", "chosen"],
        ];
        // Some shapes keep the system message apart.
        let after_system = |messages: Vec<Value>| {
            let system = field(record, "system").filter(|text| {
                text.is_true() && !messages.iter().any(|one| has_role(one, &["system"]))
            });
            system
                .map(|text| message("system", text))
                .into_iter()
                .chain(messages)
                .collect()
        };
        let messages = match names.map(|names| names.iter().find_map(|name| field(record, name))) {
            [Some(messages), ..] => listed("messages", &messages)?,
            [_, Some(prompt), Some(completion), ..] => {
                let answer = side("completion", "assistant", completion)?;
                // A preferred answer may repeat its question.
                match answer
                    .first()
                    .is_some_and(|first| has_role(first, &["system", "user"]))
                    && field(record, "chosen").is_some()
                {
                    true => after_system(answer),
                    false => after_system([side("prompt", "user", prompt)?, answer].concat()),
                }
            }
            [.., Some(turns), _, _] => after_system(
                listed("conversations", &turns)?
                    .into_iter()
                    .map(share_gpt)
                    .collect(),
            ),
            [.., Some(_), Some(output)] => after_system(alpaca(record, output)?),
            _ => match field(record, "chosen").and_then(|turns| items(&turns)) {
                Some(turns) => after_system(turns),
                None => return Ok(None),
            },
        };
        if messages.is_empty() {
            return Err("has an empty list of `messages`".into());
        }
        // Data sets whose tools differ in their fields keep them as a string of JSON.
        let tools = field(record, "tools").map(|tools| {
            let parsed = tools
                .as_str()
                .and_then(|json| serde_json::from_str(json).ok());
            listed("tools", &parsed.unwrap_or(tools))
        });
        let numbered = (1..).zip(messages).map(|(number, message)| {
            checked(message)
                .map_err(|fault| format!("has a message, number {number}, that {fault}"))
        });
        Ok(Some(Self {
            messages: numbered.collect::<std::result::Result<_, _>>()?,
            tools: tools.transpose()?.into(),
        }))
    }

    /// What each message says, without roles, tools or calls.
    pub(crate) fn texts(&self) -> impl Iterator<Item = Value> {
        let contents = self
            .messages
            .iter()
            .filter_map(|message| field(message, "content"));
        contents
            .flat_map(|content| items(&content).unwrap_or_else(|| vec![content]))
            .map(|part| field(&part, "text").unwrap_or(part))
    }

    /// The same with each of its strings changed.
    pub(super) fn map_strings(&self, change: &dyn Fn(&str) -> String) -> Self {
        fn map(value: &Value, change: &dyn Fn(&str) -> String) -> Value {
            match (value.as_str(), items(value)) {
                (Some(text), _) => change(text).into(),
                (_, Some(items)) => items.iter().map(|item| map(item, change)).collect(),
                _ if value.kind() == ValueKind::Map => Value::from_pairs(
                    entries(value).map(|(key, item)| (map(&key, change), map(&item, change))),
                ),
                _ => value.clone(),
            }
        }
        Self {
            messages: self
                .messages
                .iter()
                .map(|message| map(message, change))
                .collect(),
            tools: map(&self.tools, change),
        }
    }
}

/// A conversation as it is kept until a model is known: as JSON, which takes the least memory.
#[derive(Clone, Debug)]
pub(crate) struct Chat {
    /// Where it stands in its file.
    pub(crate) place: String,
    pub(crate) json: String,
}

impl Chat {
    pub(crate) fn conversation(&self) -> Result<Conversation> {
        serde_json::from_str(&self.json).map_err(Error::msg)
    }
}

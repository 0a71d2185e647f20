//! What keeps a template from taking all the stack, memory or time. Its fuel counts steps and text, but one step
//! can walk a value that is nested very deeply, or that holds another many times over.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use minijinja::value::{Value, ValueKind};
use minijinja::{Error, ErrorKind, State};

use super::conversation::entries;

/// How deeply a value may be nested.
pub(super) const MAX_DEPTH: usize = 128;
/// The bytes of stack for any work, and for each byte of a template that is compiled. Only what is used takes memory.
pub(super) const STACK: usize = 128 << 20;
pub(super) const STACK_FOR_EACH_BYTE: usize = 1 << 10;
/// Honest work takes milliseconds.
const DEADLINE: Duration = Duration::from_secs(10);

pub(super) fn fault(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::InvalidOperation, message.into())
}

/// Does some `work` on a thread with so much `stack`, and gives up on it at the deadline.
pub(super) fn contained<T: Send + 'static>(
    stack: usize,
    work: impl Fn() -> Result<T, Error> + Clone + Send + 'static,
) -> Result<T, Error> {
    let (sender, receiver) = channel();
    let start = |stack| {
        let (sender, work) = (sender.clone(), work.clone());
        std::thread::Builder::new()
            .stack_size(stack)
            .spawn(move || drop(sender.send(work())))
    };
    // A limit on the address space may not have room for it.
    start(stack)
        .or_else(|_| start(4 << 20))
        .map_err(|error| fault(format!("no thread can be started for it ({error})")))?;
    drop(sender);
    receiver
        .recv_timeout(DEADLINE)
        .unwrap_or_else(|error| match error {
            RecvTimeoutError::Timeout => Err(fault(format!("it passes the limit of {DEADLINE:?}"))),
            RecvTimeoutError::Disconnected => Err(fault("it cannot be run")),
        })
}

/// Pays for each part of a value. It refuses one that is nested too deeply, or that has its `holder` in it.
pub(super) fn weigh(
    state: &State,
    value: &Value,
    holder: &Value,
    depth: usize,
) -> Result<(), Error> {
    state.consume_fuel(1 + value.as_str().map_or(0, str::len) as u64 / 1024)?;
    if value.as_object().is_some()
        && (depth > MAX_DEPTH || minijinja::tests::is_sameas(value, holder))
    {
        return Err(fault(format!(
            "a value holds itself, or passes the limit of {MAX_DEPTH} levels"
        )));
    }
    let weigh = |item: Value| weigh(state, &item, holder, depth + 1);
    match value.kind() {
        ValueKind::Map => entries(value)
            .flat_map(|(key, item)| [key, item])
            .try_for_each(weigh),
        ValueKind::Seq | ValueKind::Iterable => value.try_iter()?.try_for_each(weigh),
        _ => Ok(()),
    }
}

/// The name under which templates call [`kept`].
pub(super) const KEPT: &str = "_kept_in";

/// A value that a namespace is to keep. That is the only way for one to grow from one turn of a loop to the next.
pub(super) fn kept(state: &State, namespace: Value, value: Value) -> Result<Value, Error> {
    weigh(state, &value, &namespace, 0).map(|()| value)
}

/// What follows a `{%`, with its value passed through [`kept`] if it sets an attribute.
pub(super) fn with_check(piece: &str) -> Option<String> {
    let (target, rest) = piece.split_once('=')?;
    let (namespace, attribute) = target
        .trim_start_matches(['-', '+'])
        .trim_start()
        .strip_prefix("set")?
        .trim()
        .rsplit_once('.')?;
    let is_name = |name: &str| {
        name.trim()
            .chars()
            .all(|letter| letter.is_alphanumeric() || "_.".contains(letter))
    };
    let (mut quote, mut is_escaped) = (None, false);
    let (end, _) = rest.char_indices().find(|&(at, letter)| {
        match quote {
            Some(_) if std::mem::take(&mut is_escaped) => {}
            Some(open) => (quote, is_escaped) = ((letter != open).then_some(open), letter == '\\'),
            None => quote = "'\"".contains(letter).then_some(letter),
        }
        quote.is_none()
            && ["%}", "-%}", "+%}"]
                .iter()
                .any(|end| rest[at..].starts_with(end))
    })?;
    (is_name(namespace) && is_name(attribute)).then(|| {
        format!(
            "{target}= {KEPT}({namespace}, ({})) {}",
            &rest[..end],
            &rest[end..]
        )
    })
}

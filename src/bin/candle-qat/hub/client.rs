//! Requests to the Hub. The token goes to the Hub alone, and a busy Hub is asked again.
//!
//! The crate `hf-hub` does not serve here. Version 0.5 sends the token to the storage host, and version 1
//! always builds the Xet client and has no limit on a stalled transfer.

use std::time::Duration;

use anyhow::{Result, anyhow};
use reqwest::blocking::Response;
use reqwest::header::{AUTHORIZATION, HeaderName, HeaderValue, LOCATION, RANGE, RETRY_AFTER};
use reqwest::{Method, StatusCode, Url, redirect};

use super::settings::Settings;
use crate::log::say;

const MOST_REDIRECTS: usize = 10;
/// How often a busy Hub is asked again.
const RETRIES: u32 = 4;
/// A longer wait than this, in seconds, is left to the user. The Hub's rate limits last five minutes.
const LONGEST_WAIT: u64 = 600;

pub enum Failure {
    /// The Hub has said no, with 401, 403 or 404.
    Refused(StatusCode),
    /// The connection failed, broke or stalled.
    Connection(String),
    Other(String),
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(match self {
            // Without a token the Hub does not tell a private repository from none.
            Self::Refused(StatusCode::UNAUTHORIZED) => {
                "it does not exist, or is private or gated (401); check the name, or set HF_TOKEN to a valid token that may read it"
            }
            Self::Refused(StatusCode::FORBIDDEN) => {
                "the token may not read it (403); accept the model's terms on its page, or set HF_TOKEN to another token"
            }
            Self::Refused(_) => "it does not exist (404); check the name and the revision",
            Self::Connection(cause) | Self::Other(cause) => cause,
        })
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Other(error.to_string())
    }
}

/// The innermost error. Those around it only say that a request failed, and may quote a signed address.
pub fn cause(error: impl Into<anyhow::Error>) -> String {
    error.into().root_cause().to_string()
}

pub fn header(answer: &Response, name: impl reqwest::header::AsHeaderName) -> Option<&str> {
    answer.headers().get(name)?.to_str().ok()
}

/// The seconds that a busy Hub asks for: as `Retry-After`, or as the `t` of `RateLimit: "api";r=0;t=55`.
fn asked_wait(answer: &Response) -> Option<u64> {
    let reset = || {
        let mut parts = header(answer, HeaderName::from_static("ratelimit"))?.split(';');
        parts.find_map(|part| part.trim().strip_prefix("t=")?.parse().ok())
    };
    header(answer, RETRY_AFTER)
        .and_then(|seconds| seconds.parse().ok())
        .or_else(reset)
}

pub struct Client {
    http: reqwest::blocking::Client,
    endpoint: Url,
    authorization: Option<HeaderValue>,
    /// How long the Hub may take to list a repository.
    patience: Duration,
}

impl Client {
    pub fn new(settings: &Settings) -> Result<Self> {
        let set_up = || {
            let bearer = |token| {
                let mut value = HeaderValue::try_from(format!("Bearer {token}"))?;
                value.set_sensitive(true);
                anyhow::Ok(value)
            };
            // This limit is on each read, and not on a whole download.
            let http = reqwest::blocking::Client::builder()
                .timeout(settings.stall)
                .redirect(redirect::Policy::none())
                .user_agent(concat!("candle-qat/", env!("CARGO_PKG_VERSION")));
            anyhow::Ok(Self {
                http: http.build()?,
                endpoint: settings.endpoint.clone(),
                authorization: settings.token.as_ref().map(bearer).transpose()?,
                patience: settings.patience,
            })
        };
        set_up().map_err(|error| {
            anyhow!(
                "no connection can be set up ({}); check HF_TOKEN, SSL_CERT_FILE and SSL_CERT_DIR",
                cause(error)
            )
        })
    }

    /// An address on the Hub. A slash within a segment is escaped.
    pub fn address<'a>(&self, segments: impl IntoIterator<Item = &'a str>) -> Url {
        let mut url = self.endpoint.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(segments);
        }
        url
    }

    /// The Hub's own answer about a file, which for a large one is a redirect to the storage host.
    pub fn head(&self, url: &Url) -> Result<Response, Failure> {
        self.send(&Method::HEAD, url, None)
    }

    /// All of a small answer, or a file from byte `start` on.
    pub fn get(&self, url: &Url, start: Option<u64>) -> Result<Response, Failure> {
        self.send(&Method::GET, url, start)
    }

    fn send(&self, method: &Method, url: &Url, start: Option<u64>) -> Result<Response, Failure> {
        let mut retries = 0;
        loop {
            let answer = self.follow(method, url.clone(), start)?;
            let (status, wait) = (answer.status(), asked_wait(&answer).unwrap_or(1 << retries));
            match status.as_u16() {
                401 | 403 | 404 => return Err(Failure::Refused(status)),
                408 | 429 | 500 | 502..=504 if retries < RETRIES && wait <= LONGEST_WAIT => {
                    say(format_args!(
                        "the Hub answers {status}; asking again in {wait} s"
                    ));
                    std::thread::sleep(Duration::from_secs(wait));
                    retries += 1;
                }
                // A range that starts at a file's end is no fault.
                ..=399 | 416 => return Ok(answer),
                _ => return Err(Failure::Other(format!("the answer is {status}"))),
            }
        }
    }

    fn follow(
        &self,
        method: &Method,
        mut url: Url,
        start: Option<u64>,
    ) -> Result<Response, Failure> {
        let is_hub = |url: &Url| url.origin() == self.endpoint.origin();
        for _ in 0..MOST_REDIRECTS {
            let mut request = self.http.request(method.clone(), url.clone());
            if let Some(authorization) = self.authorization.as_ref().filter(|_| is_hub(&url)) {
                request = request.header(AUTHORIZATION, authorization);
            }
            request = match start {
                Some(0) => request,
                Some(start) => request.header(RANGE, format!("bytes={start}-")),
                None => request.timeout(self.patience),
            };
            let answer = request
                .send()
                .map_err(|error| Failure::Connection(cause(error.without_url())))?;
            let next = header(&answer, LOCATION).and_then(|location| url.join(location).ok());
            match next.filter(|_| answer.status().is_redirection()) {
                Some(next) if method == Method::GET || is_hub(&next) => url = next,
                _ => return Ok(answer),
            }
        }
        Err(Failure::Other(format!(
            "it is redirected more than {MOST_REDIRECTS} times"
        )))
    }
}

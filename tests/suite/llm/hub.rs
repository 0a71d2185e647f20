//! Hub ids as MODEL, against a stand-in for the Hub that each test starts on this machine.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Output;
use std::sync::{Arc, Mutex, MutexGuard};

use super::command::isolated;
use super::*;

const ID: &str = "owner/tiny";

/// The one repository that is served, and what has been asked of it.
#[derive(Default)]
struct Served {
    files: BTreeMap<String, Vec<u8>>,
    token: Option<&'static str>,
    /// Whether connections are closed with no answer.
    is_down: bool,
    /// Whether weights break off: from a mirror halfway, and otherwise after their first piece.
    is_flaky: bool,
    /// Whether a file's hash and commit are left out, as by some mirrors.
    is_bare: bool,
    /// Whether a file is refused, but for its first byte.
    is_withheld: bool,
    requests: usize,
    /// Each download, with its first byte.
    downloads: Vec<(String, usize)>,
}

fn digest(value: &impl Hash) -> String {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    format!("{:040x}", hasher.finish())
}

impl Served {
    /// The status with any headers, and the body. Weights lie behind a redirect, as on the Hub.
    fn answer(&mut self, path: &str, headers: &[String], host: &str) -> (String, Vec<u8>) {
        let header = |name: &str| headers.iter().find_map(|line| line.strip_prefix(name));
        let (commit, bare) = (digest(&self.files), |status: &str| {
            (status.to_owned(), Vec::new())
        });
        let stored = path.strip_prefix("/storage/");
        if stored.is_none()
            && self.token.is_some()
            && header("authorization: bearer ") != self.token
        {
            return bare(header("authorization").map_or("401 No", |_| "403 No"));
        }
        if ["main", "v1", &commit]
            .iter()
            .any(|revision| path == format!("/api/models/{ID}/revision/{revision}"))
        {
            let siblings = Vec::from_iter(self.files.keys().map(|name| json!({"rfilename": name})));
            return (
                "200 OK".into(),
                json!({"sha": commit, "siblings": siblings})
                    .to_string()
                    .into(),
            );
        }
        let name = stored.or(path.strip_prefix(&format!("/{ID}/resolve/{commit}/")));
        let Some((name, bytes)) = name.and_then(|name| self.files.get_key_value(name)) else {
            return bare("404 No");
        };
        let tags = match self.is_bare {
            true => "accept-ranges: bytes".to_owned(),
            false => format!("etag: \"{}\"\r\nx-repo-commit: {commit}", digest(bytes)),
        };
        if stored.is_none() && name.ends_with(".safetensors") {
            return bare(&format!(
                "302 Found\r\n{tags}\r\nlocation: {host}/storage/{name}"
            ));
        }
        let (first, last) = header("range: bytes=").unwrap().split_once('-').unwrap();
        if self.is_withheld && last != "0" {
            return bare("403 No");
        }
        let first: usize = first.parse().unwrap();
        if first >= bytes.len() {
            return bare("416 No");
        }
        self.downloads
            .extend((last != "0").then(|| (name.clone(), first)));
        let last = last.parse().unwrap_or(usize::MAX).min(bytes.len() - 1);
        let range = format!("content-range: bytes {first}-{last}/{}", bytes.len());
        (
            format!("206 Part\r\n{tags}\r\n{range}"),
            bytes[first..=last].into(),
        )
    }

    fn serve(&mut self, mut stream: &TcpStream, host: &str) -> std::io::Result<()> {
        let lines = BufReader::new(stream)
            .lines()
            .map_while(std::io::Result::ok);
        let mut lines = lines.take_while(|line| !line.is_empty());
        let request = lines.next().unwrap_or_default();
        let headers = Vec::from_iter(lines.map(|line| line.to_lowercase()));
        self.requests += 1;
        let Some(path) = request.split(' ').nth(1).filter(|_| !self.is_down) else {
            return Ok(());
        };
        let (head, body) = self.answer(path, &headers, host);
        write!(
            stream,
            "HTTP/1.1 {head}\r\ncontent-length: {}\r\nconnection: close\r\n\r\n",
            body.len()
        )?;
        let breaks = self.is_flaky
            && path.starts_with("/storage/")
            && (self.is_bare || !head.contains("bytes 0-"));
        stream.write_all(
            &body[..if breaks {
                body.len().div_ceil(2)
            } else {
                body.len()
            }],
        )
    }
}

struct Hub {
    tiny: Tiny,
    endpoint: String,
    served: Arc<Mutex<Served>>,
}

impl Hub {
    fn new() -> Self {
        let (tiny, listener) = (
            Tiny::new("llama"),
            TcpListener::bind("127.0.0.1:0").unwrap(),
        );
        std::fs::write(tiny.beside("text.txt"), prose(1, 50)).unwrap();
        let hub = Self {
            tiny,
            endpoint: format!("http://{}", listener.local_addr().unwrap()),
            served: Arc::default(),
        };
        for name in ["config.json", "tokenizer.json", "model.safetensors"] {
            hub.upload(name, std::fs::read(hub.tiny.path.join(name)).unwrap());
        }
        let (served, host) = (Arc::clone(&hub.served), hub.endpoint.clone());
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                // A client may hang up once it has the headers.
                let _ = served.lock().unwrap().serve(&stream, &host);
            }
        });
        hub
    }

    fn served(&self) -> MutexGuard<'_, Served> {
        self.served.lock().unwrap()
    }

    fn upload(&self, name: &str, content: impl Into<Vec<u8>>) {
        self.served().files.insert(name.to_owned(), content.into());
    }

    /// The files downloaded since the last call.
    fn downloaded(&self) -> Vec<String> {
        let mut names = Vec::from_iter(self.served().downloads.drain(..).map(|(name, _)| name));
        names.sort();
        names
    }

    fn run(&self, arguments: &str, variables: &[(&str, &str)]) -> Output {
        isolated(&self.tiny, arguments)
            .env("HF_ENDPOINT", format!("{}/", self.endpoint))
            .env("HF_HUB_OFFLINE", "0")
            .envs(variables.iter().copied())
            .output()
            .unwrap()
    }

    /// What `perplexity` prints, or its error, which must be one line.
    fn score(
        &self,
        model: &str,
        variables: &[(&str, &str)],
    ) -> std::result::Result<String, String> {
        let output = self.run(
            &format!("perplexity {model} --text text.txt --context 16 --windows 1 --json"),
            variables,
        );
        let [out, errors] =
            [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
        match output.status.code() {
            Some(0) => Ok(out),
            Some(1) if errors.lines().last().unwrap().starts_with("error: ") => Err(errors),
            _ => panic!("{errors}"),
        }
    }
}

const OFFLINE: &[(&str, &str)] = &[("HF_HUB_OFFLINE", "1")];

#[test]
fn only_the_needed_files_are_fetched_and_only_once() {
    let hub = Hub::new();
    let weights = hub.served().files.remove("model.safetensors").unwrap();
    hub.upload("part-1.safetensors", weights);
    hub.upload(
        "model.safetensors.index.json",
        json!({"weight_map": {"a": "part-1.safetensors", "b": "part-1.safetensors"}}).to_string(),
    );
    hub.upload("README.md", "");
    for name in [
        "LICENSE",
        "chat_template.jinja",
        "consolidated.safetensors",
        "pytorch_model.bin",
        "onnx/tokenizer.json",
        "q4.gguf",
        "train.py",
        "license/../../../../x",
    ] {
        hub.upload(name, "other");
    }
    let output = hub.run(
        &format!("quantize {ID} --format int4 --group-size 32 --rounding nearest --out out"),
        &[],
    );
    assert!(output.status.success(), "{output:?}");
    assert_eq!(
        hub.downloaded(),
        [
            "LICENSE",
            "chat_template.jinja",
            "config.json",
            "model.safetensors.index.json",
            "part-1.safetensors",
            "tokenizer.json"
        ]
    );
    let local = hub.tiny.quantize(&nearest(INT4), "local").unwrap();
    assert!(bits(&logits(&hub.tiny.beside("out"))) == bits(&logits(&local)));
    assert!(hub.tiny.beside("out/LICENSE").exists());
    assert!(
        hub.tiny
            .beside("home/hub/models--owner--tiny/refs/main")
            .exists()
    );
    let expected = hub.score("model --reference model", &[]).unwrap();
    assert_eq!(
        hub.score(&format!("{ID}@v1 --reference {ID}"), &[]),
        Ok(expected)
    );
    assert!(hub.downloaded().is_empty());
}

#[test]
fn the_cache_serves_offline_and_follows_new_commits() {
    let hub = Hub::new();
    assert_refused(
        hub.score(ID, OFFLINE),
        &[ID, "no such file", "HF_HUB_OFFLINE"],
    );
    assert_eq!(hub.served().requests, 0);
    hub.served().is_down = true;
    assert_refused(hub.score(ID, &[]), &[&hub.endpoint, "not in the cache"]);
    hub.served().is_down = false;
    let first = hub.score(ID, &[]).unwrap();
    hub.served().is_down = true;
    assert_eq!(hub.score(ID, &[]).unwrap(), first);

    hub.tiny
        .edit_tensors(|tensors| drop(tensors.insert("model.norm.weight".into(), random(&[64], 1))));
    // Spaces in its header make the file longer than one piece of a download.
    let mut weights = std::fs::read(hub.tiny.path.join("model.safetensors")).unwrap();
    let (header, spaces) = (
        u64::from_le_bytes(weights[..8].try_into().unwrap()),
        10_000_000,
    );
    let end = 8 + header as usize;
    weights.splice(end..end, vec![b' '; spaces]);
    weights[..8].copy_from_slice(&(header + spaces as u64).to_le_bytes());
    hub.upload("model.safetensors", weights);
    (hub.served().is_down, hub.served().is_flaky) = (false, true);
    assert_refused(
        hub.score(ID, &[]),
        &["model.safetensors", "repeat the command"],
    );
    hub.served().requests = 0;
    assert_eq!(hub.score(ID, OFFLINE).unwrap(), first);
    assert_eq!(hub.served().requests, 0);
    hub.served().is_flaky = false;
    hub.downloaded();
    let second = hub.score(ID, &[]).unwrap();
    assert!(second != first && second == hub.score("model", &[]).unwrap());
    let starts = Vec::from_iter(hub.served().downloads.drain(..).map(|(_, first)| first));
    assert_eq!(starts.last(), Some(&spaces));
    assert!(!starts.contains(&0), "{starts:?}");
    assert_eq!(hub.score(ID, OFFLINE).unwrap(), second);
    let moved = [
        OFFLINE[0],
        ("HF_HOME", "elsewhere"),
        ("HF_HUB_CACHE", "home/hub"),
    ];
    assert_eq!(hub.score(ID, &moved).unwrap(), second);
}

#[test]
fn a_mirror_need_not_send_hashes() {
    let hub = Hub::new();
    hub.served().is_bare = true;
    hub.served().is_flaky = true;
    assert_refused(
        hub.score(ID, &[]),
        &["model.safetensors", "repeat the command"],
    );
    assert_refused(hub.score(ID, OFFLINE), &["HF_HUB_OFFLINE"]);
    hub.served().is_flaky = false;
    hub.downloaded();
    let expected = hub.score("model", &[]).unwrap();
    assert_eq!(hub.score(ID, &[]).unwrap(), expected);
    assert!(hub.served().downloads.iter().any(|(_, first)| *first > 0));
    assert_eq!(hub.score(ID, OFFLINE).unwrap(), expected);
}

#[test]
fn a_refused_download_is_explained_with_hashes_or_without() {
    for is_bare in [false, true] {
        let hub = Hub::new();
        hub.served().is_bare = is_bare;
        hub.served().is_withheld = true;
        let error = hub.score(ID, &[]).unwrap_err();
        assert!(
            error.contains("config.json: the token may not read it (403)"),
            "{error}"
        );
        assert!(!error.contains("no such file"), "{error}");
    }
}

#[test]
fn paths_never_go_to_the_hub() -> Result<()> {
    let hub = Hub::new();
    for path in [
        "tiny",
        "./owner/tiny",
        "../tiny",
        "owner/tiny.gguf",
        "owner/tiny/",
        "owner/tiny/folder",
        "/owner/tiny",
    ] {
        assert_refused(hub.score(path, &[]), &[path, "no such file"]);
    }
    std::fs::create_dir_all(hub.tiny.beside(ID))?;
    assert_refused(hub.score(ID, &[]), &["no config.json"]);
    std::fs::remove_dir(hub.tiny.beside(ID))?;
    std::fs::rename(&hub.tiny.path, hub.tiny.beside(ID))?;
    hub.score(ID, &[]).unwrap();
    assert_eq!(hub.served().requests, 0);
    Ok(())
}

#[test]
fn tokens_are_sent_and_refusals_explained() -> Result<()> {
    let hub = Hub::new();
    assert_refused(
        hub.score("owner/other", &[]),
        &["owner/other", "no such file", "404"],
    );
    assert_refused(hub.score(&format!("{ID}@v2"), &[]), &["revision"]);
    hub.served().token = Some("right");
    assert_refused(hub.score(ID, &[]), &["401", "HF_TOKEN"]);
    std::fs::create_dir_all(hub.tiny.beside("home"))?;
    std::fs::write(hub.tiny.beside("home/token"), "right\n")?;
    assert_refused(hub.score(ID, &[("HF_TOKEN", "wrong")]), &["403", "terms"]);
    hub.score(ID, &[]).unwrap();
    std::fs::remove_dir_all(hub.tiny.beside("home"))?;
    hub.score(ID, &[("HF_TOKEN", "right")]).unwrap();
    Ok(())
}

#[test]
fn the_users_certificates_are_read() -> Result<()> {
    let hub = Hub::new();
    std::fs::write(
        hub.tiny.beside("own.pem"),
        "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n",
    )?;
    assert_refused(
        hub.score(
            ID,
            &[("SSL_CERT_FILE", "own.pem"), ("SSL_CERT_DIR", "model")],
        ),
        &["certificates", "SSL_CERT_FILE"],
    );
    assert_eq!(hub.served().requests, 0);
    Ok(())
}

#[test]
fn a_model_that_would_be_refused_is_not_downloaded() {
    let hub = Hub::new();
    hub.upload("config.json", json!({"model_type": "bert"}).to_string());
    assert_refused(hub.score(ID, &[]), &["bert", "not supported"]);
    hub.upload("adapter_config.json", "{}");
    assert_refused(hub.score(ID, &[]), &["PEFT adapter"]);
    hub.served().files.remove("model.safetensors");
    assert_refused(hub.score(ID, &[]), &["no safetensors", "save_pretrained"]);
    assert_eq!(hub.downloaded(), ["adapter_config.json", "config.json"]);
}

#[test]
fn a_gguf_file_is_chosen_by_name_unless_it_is_alone() -> Result<()> {
    let hub = Hub::new();
    hub.served().files.remove("model.safetensors");
    hub.upload("q8/tiny.gguf", std::fs::read(hub.tiny.gguf())?);
    let expected = hub.score("model.gguf", &[]).unwrap();
    assert_eq!(hub.score(ID, &[]).unwrap(), expected);
    hub.upload("other.gguf", "other");
    for model in [ID, "owner/tiny/absent.gguf"] {
        assert_refused(hub.score(model, &[]), &["other.gguf, q8/tiny.gguf"]);
    }
    for variables in [&[], OFFLINE] {
        assert_eq!(
            hub.score("owner/tiny@v1/q8/tiny.gguf", variables).unwrap(),
            expected
        );
    }
    assert_eq!(hub.downloaded(), ["q8/tiny.gguf"; 2]);
    Ok(())
}

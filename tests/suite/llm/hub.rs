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
    /// Whether weights break off at half their length.
    is_flaky: bool,
    /// How many transfers of weights are still to stall halfway.
    stalls: usize,
    /// How many requests are still to be told to come back in a second.
    busy: usize,
    /// Whether weights arrive with another last byte.
    is_corrupt: bool,
    /// Whether a file's hash is left out, as by some mirrors.
    is_bare: bool,
    /// Whether the files are listed, and refused.
    is_withheld: bool,
    requests: usize,
    /// The requests to the storage host that carried a token.
    leaks: usize,
    /// Each download, with its first byte.
    downloads: Vec<(String, usize)>,
    /// The connections that stall.
    open: Vec<TcpStream>,
}

fn digest(value: &impl Hash) -> String {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    format!("{:040x}", hasher.finish())
}

fn sha256(bytes: &[u8]) -> String {
    let hash = ring::digest::digest(&ring::digest::SHA256, bytes);
    hash.as_ref()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

impl Served {
    /// The status with any headers, and the body. Weights lie on another host, as on the Hub.
    fn answer(
        &mut self,
        [method, path]: [&str; 2],
        headers: &[String],
        storage: &str,
    ) -> (String, Vec<u8>) {
        let header = |name: &str| headers.iter().find_map(|line| line.strip_prefix(name));
        let (commit, bare) = (digest(&self.files), |status: &str| {
            (status.to_owned(), Vec::new())
        });
        let stored = path.strip_prefix("/storage/");
        self.leaks += usize::from(stored.is_some() && header("authorization").is_some());
        if self.busy > 0 {
            self.busy -= 1;
            return bare("429 Wait\r\nretry-after: 1");
        }
        if stored.is_none()
            && self.token.is_some()
            && header("authorization: bearer ") != self.token
        {
            return bare(header("authorization").map_or("401 No", |_| "403 No"));
        }
        if ["main", "v1", "refs%2Fpr%2F3", &commit]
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
        if self.is_withheld {
            return bare("403 No");
        }
        let is_linked = stored.is_none() && name.ends_with(".safetensors");
        let tags = match (self.is_bare, is_linked) {
            (true, _) => "accept-ranges: bytes".to_owned(),
            (_, true) => format!(
                "x-linked-etag: \"{}\"\r\nx-linked-size: {}",
                sha256(bytes),
                bytes.len()
            ),
            (_, false) => format!("etag: \"{}\"", digest(bytes)),
        };
        if is_linked {
            return bare(&format!(
                "302 Found\r\n{tags}\r\nlocation: {storage}/storage/{name}"
            ));
        }
        let first =
            header("range: bytes=").map(|range| range.trim_end_matches('-').parse().unwrap());
        if method == "GET" {
            self.downloads.push((name.clone(), first.unwrap_or(0)));
        }
        let (len, mut body) = (
            bytes.len(),
            bytes[first.unwrap_or(0).min(bytes.len())..].to_vec(),
        );
        if let Some(last) = body
            .last_mut()
            .filter(|_| self.is_corrupt && stored.is_some())
        {
            *last ^= 1;
        }
        match first {
            None => (format!("200 OK\r\n{tags}"), body),
            Some(first) if first >= len => bare("416 No"),
            Some(first) => (
                format!(
                    "206 Part\r\n{tags}\r\ncontent-range: bytes {first}-{}/{len}",
                    len - 1
                ),
                body,
            ),
        }
    }

    fn serve(&mut self, mut stream: TcpStream, storage: &str) -> std::io::Result<()> {
        let lines = BufReader::new(&stream)
            .lines()
            .map_while(std::io::Result::ok);
        let mut lines = lines.take_while(|line| !line.is_empty());
        let request = lines.next().unwrap_or_default();
        let headers = Vec::from_iter(lines.map(|line| line.to_lowercase()));
        self.requests += 1;
        let (&[method, path, _], false) = (&Vec::from_iter(request.split(' '))[..], self.is_down)
        else {
            return Ok(());
        };
        let (head, body) = self.answer([method, path], &headers, storage);
        write!(
            stream,
            "HTTP/1.1 {head}\r\ncontent-length: {}\r\nconnection: close\r\n\r\n",
            body.len()
        )?;
        let weights = path
            .strip_prefix("/storage/")
            .map(|name| self.files[name].len());
        let held_back = match weights {
            _ if method == "HEAD" => body.len(),
            Some(len) if self.is_flaky || self.stalls > 0 => len / 2,
            _ => 0,
        };
        stream.write_all(&body[..body.len().saturating_sub(held_back)])?;
        if weights.is_some() && self.stalls > 0 {
            self.stalls -= 1;
            self.open.push(stream);
        }
        Ok(())
    }
}

struct Hub {
    tiny: Tiny,
    endpoint: String,
    served: Arc<Mutex<Served>>,
}

impl Hub {
    fn new() -> Self {
        let (tiny, listeners) = (
            Tiny::new("llama"),
            [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap()),
        );
        let [endpoint, storage] = listeners
            .each_ref()
            .map(|listener| format!("http://{}", listener.local_addr().unwrap()));
        std::fs::write(tiny.beside("text.txt"), prose(1, 50)).unwrap();
        let hub = Self {
            tiny,
            endpoint,
            served: Arc::default(),
        };
        for name in ["config.json", "tokenizer.json", "model.safetensors"] {
            hub.upload(name, std::fs::read(hub.tiny.path.join(name)).unwrap());
        }
        for listener in listeners {
            let (served, storage) = (Arc::clone(&hub.served), storage.clone());
            std::thread::spawn(move || {
                for stream in listener.incoming().flatten() {
                    // A client may hang up once it has the headers.
                    let _ = served.lock().unwrap().serve(stream, &storage);
                }
            });
        }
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
        hub.upload(name, format!("the text of {name}"));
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
            "README.md",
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
    let weights = std::fs::read(hub.tiny.path.join("model.safetensors")).unwrap();
    let held = weights.len().div_ceil(2);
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
    assert_eq!(starts, [held]);
    assert_eq!(hub.score(ID, OFFLINE).unwrap(), second);
    for variable in ["HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE"] {
        let moved = [OFFLINE[0], ("HF_HOME", "elsewhere"), (variable, "home/hub")];
        assert_eq!(hub.score(ID, &moved).unwrap(), second);
    }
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
    std::fs::write(hub.tiny.beside("saved"), "right")?;
    for variable in [
        ("HF_TOKEN", "right"),
        ("HUGGING_FACE_HUB_TOKEN", "right"),
        ("HF_TOKEN_PATH", "saved"),
    ] {
        hub.score(ID, &[variable, ("HF_HOME", variable.0)]).unwrap();
    }
    // A token that has expired since does not stand in the way of the cache.
    hub.score(ID, &[("HF_TOKEN", "wrong"), ("HF_HOME", "HF_TOKEN")])
        .unwrap();
    assert_eq!(hub.served().leaks, 0);
    Ok(())
}

#[test]
fn a_new_commit_downloads_only_what_it_changes() {
    let hub = Hub::new();
    let first = hub.score(ID, &[]).unwrap();
    hub.downloaded();
    hub.upload("README.md", "new");
    for variables in [&[], OFFLINE] {
        assert_eq!(
            hub.score(&format!("{ID}@refs/pr/3"), variables).unwrap(),
            first
        );
    }
    assert_eq!(hub.downloaded(), ["README.md"]);
}

#[test]
fn a_busy_hub_and_a_stalled_transfer_are_tried_again() {
    let hub = Hub::new();
    hub.served().busy = 2;
    hub.served().stalls = 1;
    assert_eq!(
        hub.score(ID, &[("HF_HUB_DOWNLOAD_TIMEOUT", "2")]),
        hub.score("model", &[])
    );
    assert!(hub.served().downloads.iter().any(|(_, first)| *first > 0));
}

#[test]
fn weights_that_arrive_damaged_are_not_kept() {
    let hub = Hub::new();
    hub.served().is_corrupt = true;
    assert_refused(hub.score(ID, &[]), &["model.safetensors", "hash"]);
    hub.served().is_corrupt = false;
    assert_eq!(hub.score(ID, &[]), hub.score("model", &[]));
}

#[test]
fn several_processes_fill_one_cache() {
    let hub = Hub::new();
    let expected = hub.score("model", &[]);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| assert_eq!(hub.score(ID, &[]), expected));
        }
    });
    assert_eq!(
        hub.downloaded(),
        ["config.json", "model.safetensors", "tokenizer.json"]
    );
}

#[test]
fn all_parts_of_a_split_gguf_are_fetched() -> Result<()> {
    let hub = Hub::new();
    hub.served().files.remove("model.safetensors");
    for part in super::as_published::split(&hub.tiny.gguf())? {
        hub.upload(
            &format!("q8/{}", part.file_name().unwrap().display()),
            std::fs::read(&part)?,
        );
    }
    for model in [ID, "owner/tiny@refs/pr/3/q8/tiny-00002-of-00002.gguf"] {
        assert_eq!(hub.score(model, &[]), hub.score("model.gguf", &[]));
    }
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
    assert_eq!(hub.downloaded(), ["q8/tiny.gguf"]);
    Ok(())
}

//! Damaged checkpoints, packed models and IDX files: an error that names the file, in little memory.

use std::fmt::Display;
use std::io::Write;
use std::path::Path;

use candle_core::Result;
use candle_qat::{Qat, Schedule, Trainer};
use rand::{Rng, SeedableRng};
use serde_json::json;

use crate::checkpoint::rich_config;
use crate::memory::capped;
use crate::releases::idx;
use crate::support::*;

/// A sound file, and a way to read damaged copies that are put in its place.
pub struct Victim<'a> {
    path: &'a Path,
    pub sound: Vec<u8>,
    read: Box<dyn Fn() -> std::result::Result<(), String> + 'a>,
}

impl<'a> Victim<'a> {
    pub fn new<T, E: Display>(
        path: &'a Path,
        read: impl Fn() -> std::result::Result<T, E> + 'a,
    ) -> Self {
        let read = Box::new(move || read().map(drop).map_err(|error| format!("{error:#}")));
        read().unwrap();
        Self {
            path,
            sound: std::fs::read(path).unwrap(),
            read,
        }
    }

    fn try_with(&self, bytes: &[u8]) -> std::result::Result<(), String> {
        std::fs::write(self.path, bytes).unwrap();
        let outcome = capped(&self.read);
        std::fs::write(self.path, &self.sound).unwrap();
        outcome
    }

    #[track_caller]
    pub fn refuses(&self, bytes: &[u8], cause: &str) {
        // A tensor in a folder is reported under the folder's name.
        assert_refused(
            self.try_with(bytes),
            &[self.path.parent().unwrap().to_str().unwrap(), cause],
        );
    }

    pub fn refuses_truncation(&self) {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        for len in (0..20).chain((0..100).map(|_| rng.random_range(0..self.sound.len() - 32))) {
            self.refuses(
                &self.sound[..len],
                self.path.file_name().unwrap().to_str().unwrap(),
            );
        }
    }

    /// Overwrites bytes among the first `reach`. The file may still be valid, but must not panic.
    pub fn survives_noise(&self, reach: usize) {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for _ in 0..400 {
            let (mut bytes, at) = (
                self.sound.clone(),
                rng.random_range(0..reach.min(self.sound.len())),
            );
            bytes[at] =
                [rng.random(), 0, 0xff, rng.random_range(b'0'..=b'9')][rng.random_range(0..4)];
            if self.try_with(&bytes).is_err() {
                self.refuses(&bytes, "");
            }
        }
    }

    /// The faults that any safetensors file can have. `name` is an `F32` tensor in it.
    pub fn refuses_bad_safetensors(&self, name: &str) {
        self.refuses_truncation();
        self.survives_noise(8000);
        self.refuses(
            &[&u64::MAX.to_le_bytes(), &self.sound[8..]].concat(),
            "header",
        );
        self.refuses(
            b"version https://git-lfs.github.com/spec/v1\n",
            "git lfs pull",
        );
        self.refuses(
            &with_header(&self.sound, |header| {
                header[name]["shape"] = json!([1u64 << 40, 1u64 << 40])
            }),
            "damaged",
        );
        self.refuses(
            &with_header(&self.sound, |header| {
                header[name]["shape"].as_array_mut().unwrap().push(json!(1))
            }),
            name,
        );
        self.refuses(
            &with_header(&self.sound, |header| header[name]["dtype"] = json!("I32")),
            name,
        );
        let mut start = 0;
        let mut poisoned = with_header(&self.sound, |header| {
            start = header[name]["data_offsets"][0].as_u64().unwrap() as usize
        });
        start += 8 + u64::from_le_bytes(poisoned[..8].try_into().unwrap()) as usize;
        poisoned[start..start + 4].copy_from_slice(&f32::NAN.to_le_bytes());
        self.refuses(&poisoned, "NaN");
    }

    fn refuses_bad_manifests(&self) {
        self.refuses_bad_safetensors("first.bias");
        self.refuses(
            &with_manifest(&self.sound, |manifest| {
                *manifest = json!({"format": manifest["format"], "version": 4})
            }),
            "version 4",
        );
        self.refuses(
            &with_manifest(&self.sound, |manifest| manifest["format"] = json!("other")),
            "Qat::load",
        );
        self.refuses(
            &with_header(&self.sound, |header| header["__metadata__"] = json!({})),
            "VarBuilder",
        );
    }
}

#[test]
fn checkpoint() -> Result<()> {
    let ((_folder, path), (_, qat)) = (
        scratch("run.safetensors"),
        Net::calibrated(&rich_config(), 0)?,
    );
    Trainer::new(&qat, Schedule::new(10))?.save(&path)?;
    let victim = Victim::new(&path, || Trainer::new(&qat, Schedule::new(10))?.load(&path));
    victim.refuses_bad_manifests();
    victim.refuses(
        &with_manifest(&victim.sound, |manifest| manifest["step"] = json!(11)),
        "step 11",
    );
    victim.refuses(
        &with_manifest(&victim.sound, |manifest| {
            manifest["schedule"]["hard_finish"] = json!(7)
        }),
        "hard_finish",
    );
    Ok(())
}

#[test]
fn packed_model() -> Result<()> {
    let (_folder, path) = scratch("model.safetensors");
    Net::calibrated(&rich_config(), 0)?.1.export(&path)?;
    // Every copy is also read from memory, which must end in the same way.
    let victim = Victim::new(&path, || {
        let bytes = std::fs::read(&path)?;
        let cause = |outcome: Result<(Net, Qat)>, place: &str| {
            let message = outcome.err()?.to_string();
            Some(message.strip_prefix(place).unwrap().to_owned())
        };
        let (file, memory) = (path.to_str().unwrap(), "the model in memory");
        assert_eq!(
            cause(Qat::load_bytes(&bytes, CPU, Net::new), memory),
            cause(Qat::load(&path, CPU, Net::new), file)
        );
        assert_eq!(
            cause(Qat::load_integer_bytes(bytes, CPU, Net::new), memory),
            cause(Qat::load_integer(&path, CPU, Net::new), file)
        );
        Qat::load(&path, CPU, Net::new)
    });
    victim.refuses_bad_manifests();
    for shape in [
        json!([1u64 << 20, 1u64 << 20]),
        json!([u64::MAX, u64::MAX]),
        json!([0, u64::MAX, u64::MAX]),
        json!([]),
        json!([16, 32]),
    ] {
        victim.refuses(
            &with_manifest(&victim.sound, |manifest| {
                manifest["weights"]["first.weight"]["shape"] = shape
            }),
            "first.weight",
        );
    }
    victim.refuses(
        &with_manifest(&victim.sound, |manifest| {
            manifest["schemes"][0]["bits"] = json!(200)
        }),
        "200 bits",
    );
    Ok(())
}

#[test]
fn idx_files() -> Result<()> {
    let (folder, path) = scratch("train-images-idx3-ubyte.gz");
    let pixels: Vec<u8> = flat(&random(&[2 * 784], 1))
        .iter()
        .map(|x| (x * 99.0) as u8)
        .collect();
    let file = |words: [u32; 4]| [words.map(u32::to_be_bytes).concat(), pixels.clone()].concat();
    let mut gzipped = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzipped.write_all(&file([0x803, 2, 28, 28]))?;
    assert_refused(
        idx::find(folder.path(), "train-images", 3),
        &["train-images-idx3-ubyte", "apt-get install"],
    );
    for sound in [gzipped.finish()?, file([0x803, 2, 28, 28])] {
        std::fs::write(&path, sound)?;
        assert_eq!(
            idx::read(
                &idx::find(folder.path(), "train-images", 3).unwrap(),
                &[28, 28]
            )
            .unwrap(),
            pixels
        );
        let victim = Victim::new(&path, || idx::read(&path, &[28, 28]));
        victim.refuses_truncation();
        victim.survives_noise(40);
        victim.refuses(&file([0xd03, 2, 28, 28]), "0x00000d03");
        victim.refuses(&file([0x803, 2, 14, 56]), "[14, 56]");
        victim.refuses(&file([0x803, u32::MAX, 28, 28]), "256 MiB");
        victim.refuses(&file([0x803, 300_000, 28, 28]), "cut short");
    }
    Ok(())
}

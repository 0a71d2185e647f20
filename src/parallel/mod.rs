//! Data-parallel training: several processes, the ranks, each take a share of every batch.
//!
//! ```no_run
//! # use candle_core::{Device, Module, Tensor};
//! # use candle_qat::{Config, Qat, Schedule, Scheme, Trainer, seeded_var_builder};
//! use candle_qat::parallel::Team;
//!
//! let team = Team::from_launcher()?;
//! team.run(|| {
//!     let vb = seeded_var_builder(0, &Device::Cpu);
//!     let (net, qat) = Qat::prepare(Config::new(Scheme::int(4)), vb, |qat, vb| qat.linear(16, 4, vb))?;
//!     qat.join(&team)?;
//!     let mut trainer = Trainer::new(&qat, Schedule::new(100))?;
//!     while !trainer.is_finished() {
//!         let my_share = Tensor::randn(0f32, 1., (8, 16), &Device::Cpu)?;
//!         trainer.step(&net.forward(&my_share)?.sqr()?.mean_all()?)?;
//!     }
//!     match team.rank() {
//!         0 => qat.export("int4.safetensors"),
//!         _ => Ok(()),
//!     }
//! })?;
//! # Ok::<(), candle_core::Error>(())
//! ```

pub(crate) mod collective;
mod launcher;
#[cfg(feature = "mpi")]
mod mpi;
pub(crate) mod team;
pub(crate) mod values;

pub use collective::Collective;
pub use team::Team;

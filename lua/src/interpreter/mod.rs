//! The process's side: Lua itself, with Redis's libraries.

mod bit;
mod errors;
mod json;
mod process;
mod redis;
mod replies;
mod sandbox;

pub use process::serve;

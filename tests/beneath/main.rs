//! Programs that work beneath a recording mount, with each kind of watch and with none.

mod cache;
mod captures;
mod fallbacks;
mod kit;
mod saves;
mod survival;

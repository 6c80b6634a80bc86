//! Coding agents: their hooks and turns, the MCP server, and confined runs.

mod confine;
mod hook;
mod install;
mod kit;
mod mcp;
mod turns;

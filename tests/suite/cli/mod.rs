//! The commands.

mod config_file;
mod inspection;
mod keys;
mod startup;

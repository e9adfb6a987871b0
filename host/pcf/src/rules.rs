//! Works out the rules that a session should have, and writes them as N7 has them.

mod location;
mod provision;
mod signalling;
mod write;

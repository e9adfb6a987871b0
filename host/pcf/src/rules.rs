//! Works out the rules that a session should have, and writes them as N7 has them.

mod provision;
mod write;

//! Gives the shared library the name that `install` puts it under. Without one, a program that
//! links it by path, as Meson does, looks for it at that path for ever.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "linux") {
        println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libarpeggio.so");
    }
}

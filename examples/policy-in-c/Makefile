# `arpeggio build` and `arpeggio test` run `make build/module.wasm`, and make a component of it.
# It needs clang, lld, wasi-libc (for memcpy and the like) and wit-bindgen's C generator.
WIT := ../../wit
FLAGS := --target=wasm32-wasi -std=c17 -O2 -Wall -Wextra -isystem build

# No start files and no WASI call, so the module imports nothing.
build/module.wasm: policy.c arena.c build/policy.h
	clang $(FLAGS) -Wno-unused-parameter -nostdlib -Wl,--no-entry,--strip-all,--stack-first,-z,stack-size=16384 \
		-o $@ policy.c arena.c build/policy.c build/policy_component_type.o -lc

build/policy.h: $(WIT)/policy.wit
	wit-bindgen c $(WIT) --out-dir build --rename arpeggio:policy/decisions@1.0.0=wit

.PHONY: lint
lint: build/policy.h
	clang-tidy --quiet --warnings-as-errors='*' policy.c arena.c -- $(FLAGS)

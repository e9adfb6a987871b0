# `arpeggio build` runs this. The tools and flags are those of examples/policy-in-c.
ROOT := ../../../..
EXAMPLE := $(ROOT)/examples/policy-in-c
FLAGS := --target=wasm32-wasi -std=c17 -O2 -Wall -Wextra -isystem build -iquote $(EXAMPLE)

build/module.wasm: traps.c $(EXAMPLE)/policy.c build/policy.h
	clang $(FLAGS) -Wno-unused-parameter -nostdlib -Wl,--no-entry,--strip-all,--stack-first,-z,stack-size=16384 \
		-o $@ traps.c build/policy.c build/policy_component_type.o -lc

build/policy.h: $(ROOT)/wit/policy.wit
	wit-bindgen c $(ROOT)/wit --out-dir build --rename arpeggio:policy/decisions@1.0.0=wit

.PHONY: lint
lint: build/policy.h
	clang-tidy --quiet --warnings-as-errors='*' traps.c -- $(FLAGS)

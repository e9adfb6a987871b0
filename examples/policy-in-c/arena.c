// An allocator for memory that lives no longer than one decision: it hands out the next bytes, and
// starts again once all are freed. libc's own works too, but its lists make a proof far slower.

#include <stdint.h>
#include <stdlib.h>

enum { ALIGN = 8, PAGE = 65536 };

// The linker puts it after the stack and the data.
extern uint8_t __heap_base;

static size_t used, live;

void *malloc(size_t size) {
    const uint64_t start = (uintptr_t)&__heap_base + used, room = ((uint64_t)size + ALIGN) / ALIGN * ALIGN;
    const size_t needed = (start + room) / PAGE + 1, pages = __builtin_wasm_memory_size(0);
    if (needed > pages && __builtin_wasm_memory_grow(0, needed - pages) == SIZE_MAX) return NULL;
    used += room;
    live++;
    return (void *)(uintptr_t)start;
}

void free(void *block) {
    if (block && --live == 0) used = 0;
}

// Or the compiler would turn its body into a call of itself.
__attribute__((no_builtin)) void *calloc(size_t count, size_t size) {
    size_t total;
    void *block = __builtin_mul_overflow(count, size, &total) ? NULL : malloc(total);
    for (size_t i = 0; block && i < total; i++) ((uint8_t *)block)[i] = 0;
    return block;
}

void *realloc(void *old, size_t size) {
    uint8_t *block = malloc(size);
    if (!block || !old) return block;
    // The old block lies before the new one, so this stays inside the arena however long it was.
    for (size_t i = 0; i < size; i++) block[i] = ((uint8_t *)old)[i];
    free(old);
    return block;
}

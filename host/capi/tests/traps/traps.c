// The example policy in C, but it traps on order. It is in C because Rust checks a divisor itself,
// and so never raises SIGFPE.
//
// An order is the PEI of a request, which no probe of admission has, or one of two settings:
// `configure` traps at once, and `always` traps in every decision, and so in admission.

#include <policy.h>
#include <string.h>

#define exports_wit_configure example_configure
#define exports_wit_session example_session
#define exports_wit_service example_service
#define exports_wit_ue_request example_ue_request
#include "policy.c"
#undef exports_wit_configure
#undef exports_wit_session
#undef exports_wit_service
#undef exports_wit_ue_request

// Volatile, so that the compiler leaves each fault for run time.
static volatile uint32_t zero, sink;
static uint32_t *volatile beyond_memory = (uint32_t *)0xfffffff0;

static policy_string_t always;

static bool has(const policy_string_t *string, const char *word) {
    const size_t length = strlen(word);
    for (size_t at = 0; at + length <= string->len; at++) {
        if (!memcmp(string->ptr + at, word, length)) return true;
    }
    return false;
}

// Takes no address, so it fills the native stack and not the one in the policy's memory.
static void recurse(void) {
    if (!zero) recurse();
    sink++;
}

static void obey(const policy_string_t *order) {
    if (has(order, "panic")) __builtin_trap();
    if (has(order, "out-of-bounds")) sink = *beyond_memory;
    if (has(order, "divide")) sink = sink / zero;
    if (has(order, "recurse")) recurse();
    if (has(order, "loop")) {
        while (!zero) continue;
    }
}

static void obey_session(const exports_wit_session_facts_t *session) {
    obey(session->pei.is_some ? &session->pei.val : &always);
}

bool exports_wit_configure(policy_string_t *settings, exports_wit_environment_t *environment,
                           exports_wit_settings_error_t *error) {
    if (has(settings, "configure")) obey(settings);
    always = *settings;
    policy_string_t none = text("{}");
    return example_configure(&none, environment, error);
}

void exports_wit_session(exports_wit_session_facts_t *session, exports_wit_context_t *context,
                         exports_wit_flow_answer_t *out) {
    obey_session(session);
    example_session(session, context, out);
}

void exports_wit_service(exports_wit_session_facts_t *session, exports_wit_service_facts_t *service,
                         exports_wit_context_t *context, exports_wit_service_answer_t *out) {
    obey_session(session);
    example_service(session, service, context, out);
}

void exports_wit_ue_request(exports_wit_session_facts_t *session, exports_wit_ue_request_facts_t *request,
                            exports_wit_context_t *context, exports_wit_flow_answer_t *out) {
    obey_session(session);
    example_ue_request(session, request, context, out);
}

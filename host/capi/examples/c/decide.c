// Decides emergency calls on four threads, while the main thread swaps in a policy that traps for
// one caller, and rolls it back.
//
//     cc decide.c $(pkg-config --cflags --libs arpeggio) -pthread && ./a.out puppet.wasm
//
// The argument is the test policy in host/cli/tests/guests/puppet, which takes orders from a PEI.

#include <arpeggio.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define SESSION(pei)                                                                                 \
    "{\"supi\": \"imsi-001010000004711\", \"pei\": \"" pei "\", \"dnn\": \"sos\", \"pduSessionId\": 3," \
    " \"pduSessionType\": \"IPV4\", \"sliceInfo\": {\"sst\": 1}, \"notificationUri\": \"http://127.0.0.1:7790\"}"

enum { THREADS = 4, SWAPS = 5 };

static const char *const SESSIONS[THREADS] = {SESSION("imei-1"), SESSION("imei-2"), SESSION("puppet panic"),
                                              SESSION("puppet recurse")};
static const char CALL[] =
    "{\"ascReqData\": {\"servUrn\": \"sos\", \"medComponents\": {\"1\": {\"medType\": \"AUDIO\"}}}}";

static Arpeggio *engine;
static atomic_bool done;
static atomic_long decisions, fallbacks[THREADS];

// Checks a call's status and a part of its text, and frees the text.
static void expect(ArpeggioStatus found, ArpeggioStatus wanted, char **text, const char *part) {
    if (found != wanted || (part && !strstr(*text, part))) {
        printf("got status %d and `%s`; wanted %d and `%s`\n", found, *text ? *text : "", wanted, part ? part : "");
        exit(EXIT_FAILURE);
    }
    arpeggio_free_text(*text);
}

static void *decide(void *counter) {
    const char *session = SESSIONS[(atomic_long *)counter - fallbacks];
    while (!done) {
        char *text;
        ArpeggioStatus status = arpeggio_decide_service(engine, session, CALL, false, ARPEGGIO_NO_PRIORITY, &text);
        if (strstr(text, "\"decidedBy\":\"fallback\"")) ++*(atomic_long *)counter;
        expect(status, ARPEGGIO_STATUS_OK, &text, "\"status\":201");
        decisions++;
    }
    return NULL;
}

static void misuse(void) {
    char *text;
    expect(arpeggio_decide_session(NULL, SESSIONS[0], 0, &text), ARPEGGIO_STATUS_BAD_ARGUMENT, &text, "`engine` is null");
    expect(arpeggio_decide_session(engine, NULL, 0, &text), ARPEGGIO_STATUS_BAD_ARGUMENT, &text, "`session` is null");
    expect(arpeggio_decide_session(engine, "\xff", 0, &text), ARPEGGIO_STATUS_BAD_ARGUMENT, &text, "not UTF-8");
    expect(arpeggio_decide_session(engine, SESSIONS[0], 32, &text), ARPEGGIO_STATUS_BAD_ARGUMENT, &text, "0 to 31");
    expect(arpeggio_decide_session(engine, "{}", 0, &text), ARPEGGIO_STATUS_BAD_INPUT, &text, "/supi is missing");
    expect(arpeggio_load(engine, "/dev/null", NULL, &text), ARPEGGIO_STATUS_REFUSED, &text, "not a WebAssembly");
    expect(arpeggio_rollback(engine, &text), ARPEGGIO_STATUS_REFUSED, &text, "no previous policy");
    expect(arpeggio_new(NULL, NULL, &text), ARPEGGIO_STATUS_BAD_ARGUMENT, &text, "`engine` is null");
}

int main(int argc, char **argv) {
    if (argc < 2) return puts("usage: decide PUPPET.wasm [CONFIG.toml]"), EXIT_FAILURE;
    char *text;
    expect(arpeggio_new(argv[2], &engine, &text), ARPEGGIO_STATUS_OK, &text, NULL);
    expect(arpeggio_set_switch(engine, "disaster", true, &text), ARPEGGIO_STATUS_OK, &text, NULL);
    const char *request = "{\"repPolicyCtrlReqTriggers\": [\"RES_MO_RE\"]}";
    expect(arpeggio_decide_update(engine, SESSIONS[0], request, 2, &text), ARPEGGIO_STATUS_OK, &text, "\"status\":403");
    misuse();

    pthread_t threads[THREADS];
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, ARPEGGIO_MIN_STACK);
    for (int i = 0; i < THREADS; i++) {
        if (pthread_create(&threads[i], &small, decide, &fallbacks[i])) return EXIT_FAILURE;
    }
    pthread_attr_destroy(&small);

    for (int swap = 0; swap < SWAPS; swap++) {
        const long panics = fallbacks[2], overflows = fallbacks[3];
        expect(arpeggio_load(engine, argv[1], NULL, &text), ARPEGGIO_STATUS_OK, &text, "puppet");
        while (fallbacks[2] == panics || fallbacks[3] == overflows) sched_yield();
        expect(arpeggio_rollback(engine, &text), ARPEGGIO_STATUS_OK, &text, "emergency");
    }
    done = true;
    for (int i = 0; i < THREADS; i++) pthread_join(threads[i], NULL);
    arpeggio_free(engine);

    const long bystanders = fallbacks[0] + fallbacks[1];
    printf("%ld calls granted through %d swaps: %ld by the fallback, %ld of them for a bystander\n", (long)decisions,
           SWAPS, bystanders + fallbacks[2] + fallbacks[3], bystanders);
    return bystanders ? EXIT_FAILURE : EXIT_SUCCESS;
}

// A process that blocks every signal, as daemons do, lives through each kind of trap in each call
// that runs a policy, and gets its mask back.
//
//     blocked_signals TRAPS.wasm
//
// TRAPS.wasm is the policy in traps/. The test writes its configuration to the working folder.
// Each case has a process of its own, so that one death hides no other.

#include <arpeggio.h>
#include <pthread.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define COUNT(array) (sizeof(array) / sizeof *(array))

#define SESSION(pei)                                                                                    \
    "{\"supi\": \"imsi-001010000004711\", \"pei\": \"" pei "\", \"dnn\": \"sos\", \"pduSessionId\": 3," \
    " \"pduSessionType\": \"IPV4\", \"sliceInfo\": {\"sst\": 1}, \"notificationUri\": \"http://127.0.0.1:7790\"}"
#define TRAP(order, message) {order, SESSION(order), message}

typedef struct {
    const char *order, *session, *message;
} Trap;

static const Trap TRAPS[] = {
    TRAP("panic", "panic"),   TRAP("out-of-bounds", "outside"), TRAP("divide", "divide by zero"),
    TRAP("recurse", "stack"), TRAP("loop", "fuel"),
};
static const char CALL[] = "{\"ascReqData\": {\"servUrn\": \"sos\", \"medComponents\": {\"1\": {\"medType\": \"AUDIO\"}}}}";
static const char UE_REQUEST[] = "{\"repPolicyCtrlReqTriggers\": [\"RES_MO_RE\"]}";

static const char *policy;
static const Trap *trap;
static Arpeggio *engine;
static char *text;
static _Thread_local sigset_t mask;

static void require(bool holds, const char *otherwise) {
    if (holds) return;
    printf("%s; the text is `%s`\n", otherwise, text ? text : "");
    exit(EXIT_FAILURE);
}

// `fill` is sigfillset or sigemptyset.
static void set_mask(int (*fill)(sigset_t *)) {
    fill(&mask);
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    pthread_sigmask(SIG_SETMASK, NULL, &mask);
}

// Checks a call's status, two parts of its text and the thread's mask, and frees the text.
static void expect(ArpeggioStatus found, ArpeggioStatus wanted, const char *part, const char *other_part) {
    require(found == wanted, "the status is wrong");
    require(strstr(text ? text : "", part) && strstr(text ? text : "", other_part), "the text is wrong");
    sigset_t now;
    pthread_sigmask(SIG_SETMASK, NULL, &now);
    for (int number = 1; number <= SIGRTMAX; number++) {
        require(sigismember(&now, number) == sigismember(&mask, number), "the mask has changed");
    }
    arpeggio_free_text(text);
    text = NULL;
}

__attribute__((format(printf, 2, 3))) static void write_file(const char *path, const char *format, ...) {
    FILE *file = fopen(path, "w");
    require(file, "a file cannot be made");
    va_list values;
    va_start(values, format);
    const int written = vfprintf(file, format, values);
    va_end(values);
    require(!fclose(file) && written >= 0, "a file cannot be written");
}

static ArpeggioStatus start(const char *setting, const char *order, const char *isolation) {
    write_file("settings.toml", "%s = '%s'\n", setting, order);
    write_file("config.toml", "[engine]\npolicy = '%s'\nsettings = 'settings.toml'\nisolation = '%s'\n", policy, isolation);
    return arpeggio_new("config.toml", &engine, &text);
}

static void at_new(void) {
    expect(start("configure", trap->order, "fresh"), ARPEGGIO_STATUS_REFUSED, trap->message, "");
    expect(start("always", trap->order, "fresh"), ARPEGGIO_STATUS_REFUSED, trap->message, "");
}

static void at_load(void) {
    expect(start("always", "", "fresh"), ARPEGGIO_STATUS_OK, "", "");
    write_file("settings.toml", "configure = '%s'\n", trap->order);
    expect(arpeggio_load(engine, policy, "settings.toml", &text), ARPEGGIO_STATUS_REFUSED, trap->message, "");
    write_file("settings.toml", "always = '%s'\n", trap->order);
    expect(arpeggio_load(engine, policy, "settings.toml", &text), ARPEGGIO_STATUS_REFUSED, trap->message, "");
    expect(arpeggio_decide_session(engine, SESSION("imei-1"), 0, &text), ARPEGGIO_STATUS_OK, "\"decidedBy\":\"policy\"", "");
}

static void expect_fallback(ArpeggioStatus found) {
    expect(found, ARPEGGIO_STATUS_OK, "\"decidedBy\":\"fallback\"", trap->message);
}

static void *decide(void *unused) {
    // The thread unblocks and blocks between calls, so a mask that was seen once proves nothing.
    int (*const fills[])(sigset_t *) = {sigfillset, sigemptyset, sigfillset};
    for (size_t i = 0; i < COUNT(fills); i++) {
        set_mask(fills[i]);
        expect_fallback(arpeggio_decide_session(engine, trap->session, 0, &text));
        expect_fallback(arpeggio_decide_service(engine, trap->session, CALL, false, 0, &text));
        expect_fallback(arpeggio_decide_update(engine, trap->session, UE_REQUEST, 0, &text));
        expect(arpeggio_decide_session(engine, "{}", 0, &text), ARPEGGIO_STATUS_BAD_INPUT, "", "");
    }
    return unused;
}

static void decide_on_two_threads(const char *isolation) {
    expect(start("always", "", isolation), ARPEGGIO_STATUS_OK, "", "");
    decide(NULL);
    pthread_t thread;
    require(!pthread_create(&thread, NULL, decide, NULL) && !pthread_join(thread, NULL), "a thread cannot be run");
}

static void at_decide(void) { decide_on_two_threads("fresh"); }
static void at_decide_with_reuse(void) { decide_on_two_threads("reuse"); }

static const struct {
    const char *name;
    void (*run)(void);
} CALLS[] = {{"new", at_new}, {"load", at_load}, {"decide", at_decide}, {"decide-reuse", at_decide_with_reuse}};

static bool passes(const char *name, void (*run)(void)) {
    fflush(stdout);
    const pid_t child = fork();
    if (!child) {
        run();
        arpeggio_free(engine);
        exit(EXIT_SUCCESS);
    }
    int status = 0;
    require(child > 0 && waitpid(child, &status, 0) == child, "a process cannot be run");
    if (status) printf("%s, %s: %s\n", name, trap->order, WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "failed");
    return !status;
}

int main(int argc, char **argv) {
    if (argc != 2) return puts("usage: blocked_signals TRAPS.wasm"), EXIT_FAILURE;
    policy = argv[1];
    set_mask(sigfillset);
    size_t passed = 0;
    for (size_t call = 0; call < COUNT(CALLS); call++) {
        for (trap = TRAPS; trap < TRAPS + COUNT(TRAPS); trap++) passed += passes(CALLS[call].name, CALLS[call].run);
    }
    printf("%zu of %zu cases passed\n", passed, COUNT(CALLS) * COUNT(TRAPS));
    return passed == COUNT(CALLS) * COUNT(TRAPS) ? EXIT_SUCCESS : EXIT_FAILURE;
}

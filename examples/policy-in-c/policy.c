// A policy in C, on the WIT alone: emergency calls first, MPS next, then the rest.
//
// The generated code frees what a function returns. Its arguments are ours to free.

#include <policy.h>
#include <stdlib.h>

enum { EMERGENCY_LEVEL = 1, EMERGENCY_VIDEO_LEVEL = 2, MPS_LEVEL = 6, ORDINARY_LEVEL = 10 };

// Set by `configure`, and part of the snapshot that every decision starts from.
static uint16_t reserved_levels;

// TS 23.501 5.16.4.9: a reserved level is for emergency sessions alone.
static exports_wit_arp_t arp(const exports_wit_session_facts_t *session, uint8_t level, bool urgent) {
    while (!session->emergency && (reserved_levels >> level & 1)) level++;
    return (exports_wit_arp_t){.priority_level = level, .may_preempt = urgent, .preemptable = !urgent};
}

static policy_string_t text(const char *literal) {
    policy_string_t copy;
    policy_string_dup(&copy, literal);
    return copy;
}

void exports_wit_describe(exports_wit_description_t *out) {
    *out = (exports_wit_description_t){.name = text("policy-in-c"), .version = text("1.0.0")};
}

bool exports_wit_configure(policy_string_t *settings, exports_wit_environment_t *environment,
                           exports_wit_settings_error_t *error) {
    for (size_t i = 0; i < environment->reserved_levels.len; i++) {
        reserved_levels |= 1U << environment->reserved_levels.ptr[i];
    }
    const bool is_empty = settings->len == sizeof "{}" - 1;
    if (!is_empty) *error = (exports_wit_settings_error_t){.message = text("this policy has no settings")};
    policy_string_free(settings);
    exports_wit_environment_free(environment);
    return is_empty;
}

void exports_wit_session(exports_wit_session_facts_t *session, exports_wit_context_t *context,
                         exports_wit_flow_answer_t *out) {
    const bool urgent = session->emergency;
    *out = (exports_wit_flow_answer_t){
        .verdict.val.ok = arp(session, urgent ? EMERGENCY_LEVEL : ORDINARY_LEVEL, urgent),
        .reason = text(urgent ? "emergency session" : "ordinary session"),
    };
    exports_wit_session_facts_free(session);
    exports_wit_context_free(context);
}

static exports_wit_service_grant_t grant(const exports_wit_session_facts_t *session,
                                         const exports_wit_service_facts_t *service) {
    const size_t count = service->media.len;
    exports_wit_media_grant_t *media = count ? calloc(count, sizeof *media) : NULL;
    // A trap: the host's fallback decides.
    if (count && !media) abort();

    for (size_t i = 0; i < count; i++) {
        const bool is_video = service->media.ptr[i].media_type.tag == EXPORTS_WIT_MEDIA_TYPE_VIDEO;
        uint8_t level = service->mps_id.is_some ? MPS_LEVEL : ORDINARY_LEVEL;
        if (service->emergency) level = is_video ? EMERGENCY_VIDEO_LEVEL : EMERGENCY_LEVEL;
        media[i].arp = arp(session, level, service->emergency);
        media[i].free_of_charge = service->emergency;
    }
    return (exports_wit_service_grant_t){.media = {media, count}, .disclose_identities = service->emergency};
}

void exports_wit_service(exports_wit_session_facts_t *session, exports_wit_service_facts_t *service,
                         exports_wit_context_t *context, exports_wit_service_answer_t *out) {
    if (session->emergency && !service->emergency) {
        // TS 29.514 4.2.2.18
        *out = (exports_wit_service_answer_t){
            .verdict = {.is_err = true, .val.err.cause = text("UNAUTHORIZED_NON_EMERGENCY_SESSION")},
            .reason = text("no emergency, on an emergency session"),
        };
    } else {
        *out = (exports_wit_service_answer_t){
            .verdict.val.ok = grant(session, service),
            .reason = text(service->emergency ? "emergency call" : "other call"),
        };
    }
    exports_wit_session_facts_free(session);
    exports_wit_service_facts_free(service);
    exports_wit_context_free(context);
}

// Mandatory on an emergency session (TS 29.512 4.2.3.9.1), and this operator's choice elsewhere.
void exports_wit_ue_request(exports_wit_session_facts_t *session, exports_wit_ue_request_facts_t *request,
                            exports_wit_context_t *context, exports_wit_flow_answer_t *out) {
    *out = (exports_wit_flow_answer_t){
        .verdict = {.is_err = true, .val.err.cause = text("ERROR_TRAFFIC_MAPPING_INFO_REJECTED")},
        .reason = text("a UE may not ask for resources"),
    };
    exports_wit_session_facts_free(session);
    exports_wit_ue_request_facts_free(request);
    exports_wit_context_free(context);
}

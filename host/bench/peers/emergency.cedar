// The built-in policy's service decision, for one media component. A Cedar policy answers yes or
// no, so each one names a level, and the most important of those that permit is taken.

forbid (principal, action, resource)
when { context.emergencySession && !(context.urn == "sos" || context.urn like "sos.*") };

@level("1")
permit (principal, action, resource)
when { context.emergencySession && ["AUDIO", "TEXT", "CONTROL"].contains(context.media) };

@level("2")
permit (principal, action, resource)
when { context.emergencySession };

@level("3")
@emergency
permit (principal, action, resource)
when { context.urn == "sos" || context.urn like "sos.*" };

@level("3")
permit (principal, action, resource)
when { context.missionCritical && !context.roaming && context.resPrio >= 13 };

@level("4")
permit (principal, action, resource)
when { context.missionCritical && !context.roaming };

@level("5")
permit (principal, action, resource)
when { context.mps && !context.roaming && context.resPrio >= 13 };

@level("6")
permit (principal, action, resource)
when { context.mps && !context.roaming && context.resPrio >= 9 };

@level("7")
permit (principal, action, resource)
when { context.mps && !context.roaming && context.resPrio >= 5 };

@level("8")
permit (principal, action, resource)
when { context.mps && !context.roaming };

@level("9")
permit (principal, action, resource)
when { ["AUDIO", "TEXT", "CONTROL"].contains(context.media) };

@level("11")
permit (principal, action, resource);

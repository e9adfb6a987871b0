# The built-in policy's service decision: a level for each media component, or false for the 403.
package emergency

essential := {"AUDIO", "TEXT", "CONTROL"}

sos if input.urn == "sos"

sos if startswith(input.urn, "sos.")

decision := {"levels": [emergency_level(type) | some type in input.media], "preempts": true, "preemptable": false} if {
	sos
} else := false if {
	input.emergencySession
} else := {"levels": [level | some _ in input.media], "preempts": true, "preemptable": true} if {
	not input.roaming
	level := priority_level
	level > 0
} else := {"levels": [ordinary_level(type) | some type in input.media], "preempts": false, "preemptable": true}

emergency_level(type) := 3 if {
	not input.emergencySession
} else := 1 if {
	type in essential
} else := 2

ordinary_level(type) := 9 if {
	type in essential
} else := 11

priority_level := [4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 3, 3, 3, 3][input.resPrio - 1] if {
	input.missionCritical
} else := [8, 8, 8, 8, 7, 7, 7, 7, 6, 6, 6, 6, 5, 5, 5, 5][input.resPrio - 1] if {
	input.mps
}

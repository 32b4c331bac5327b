package sandbox

import "testing"

func TestLastWordsAreWhyAServerStopped(t *testing.T) {
	const start = `526:M 23 Dec 2026 19:15:56.419 * Running mode=standalone, port=7001.
526:M 23 Dec 2026 19:15:56.420 # Server initialized
526:M 23 Dec 2026 19:15:56.420 # WARNING Memory overcommit must be enabled!
`
	for log, want := range map[string]string{
		start + `526:M 23 Dec 2026 19:15:56.421 # Can't handle RDB format version 13
526:M 23 Dec 2026 19:15:56.421 # Fatal error loading the DB: Invalid argument. Exiting.
`: "Can't handle RDB format version 13 | Fatal error loading the DB: Invalid argument. Exiting",
		"\n*** FATAL CONFIG FILE ERROR ***\nReading the configuration file, at line 9\n>>> 'x'\nBad directive\n": "Reading the configuration file, at line 9 | >>> 'x' | Bad directive",
		start + "No matching module\n[offset 0] Checking RDB file dump.rdb\n[info] 1 keys read\n":                "No matching module",
		start + "Out Of Memory\n\n=== REDIS BUG REPORT START\nregisters\n":                                       "Out Of Memory | it crashed",
		start: "its log gives no reason",
		"":    "its log gives no reason",
	} {
		if got := logTail(log); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

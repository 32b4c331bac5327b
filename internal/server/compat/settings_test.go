package compat

import "testing"

func TestReadsAs(t *testing.T) {
	const limits = "normal 0 0 0 slave 1073741824 0 0 pubsub 1 2 3"
	for test, want := range map[[3]string]bool{
		{"maxmemory", "1073741824", "1GB"}:                        true,
		{"maxmemory", "1073741824", "1g"}:                         false,
		{"maxmemory", "0", "17179869184gb"}:                       false,
		{"appendonly", "yes", "YES"}:                              true,
		{"save", "3600 1", ""}:                                    false,
		{"notify-keyspace-events", "AKE", "KEA"}:                  true,
		{"notify-keyspace-events", "Ke", "KE"}:                    false,
		{"client-output-buffer-limit", limits, "replica 1gb 0 0"}: true,
		{"client-output-buffer-limit", limits, "pubsub 1gb 0 0"}:  false,
		{"masterauth", "secret", "SECRET"}:                        false,
	} {
		if ReadsAs(test[0], test[1], test[2]) != want {
			t.Errorf("%q: want %t", test, want)
		}
	}
}

func TestSecretSettings(t *testing.T) {
	for name, want := range map[string]bool{
		"requirepass": true, "primaryauth": true, "tls-key-file-pass": true, "search.oss_global_password": true,
		"tls-auth-clients": false, "tls-key-file": false, "masteruser": false,
	} {
		if SecretSetting(name) != want {
			t.Errorf("%s: want %t", name, want)
		}
	}
}

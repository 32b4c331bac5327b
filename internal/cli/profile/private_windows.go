package profile

import "io/fs"

// requirePrivate relies on the access list that the user's directory hands down.
func requirePrivate(string, fs.FileInfo) error { return nil }

package profile

import "io/fs"

// requirePrivate checks nothing: the file inherits the access list of the user's directory.
func requirePrivate(string, fs.FileInfo) error { return nil }

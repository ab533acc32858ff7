// Package compat holds this tree to the promises of each released commit, which has a folder in testdata:
//
//	flags.txt     every command's flags
//	keys.txt      the keys of the admin routes' JSON, of the access log and of eval
//	files.tar.gz  a small data directory, the decisions that it held, models and a scenario
//
// `make compat-record COMMIT=...` builds a commit and has it write such a folder.
package compat

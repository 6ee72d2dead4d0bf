// Package released tests that what each release offered still works.
//
// The fixtures of release cc1215a are in testdata, and those of each later one
// in a directory there that is named for its commit. Each *.txt lists facts about
// the release, one a line. Today's program may add to them, but not lose one.
// They were written by these tests, run with -record COMMIT on the code of that
// commit, and so was the state directory, whose keys protect nothing. Never
// record them from later code.
package released

// Package released tests that what release cc1215a offered still works.
//
// Each testdata/*.txt lists facts about that release, one a line. Today's
// program may add to them, but not lose one. They were written by these tests,
// run with -record in a checkout of that commit, and so was testdata/state,
// whose keys protect nothing. Never record them from later code.
package released

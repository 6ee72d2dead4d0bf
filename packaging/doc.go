// Package packaging has only tests. They build the packages with ./build,
// install them in namespaces, and run what was installed.
package packaging

// Package e2e tests the built binary against real programs, in network
// namespaces. A test skips, with the reason, where it lacks one or the privilege.
package e2e

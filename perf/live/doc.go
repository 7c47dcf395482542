// Package live holds the tests that run the real binary in network namespaces.
// They need root, and run one at a time.
package live

// Package live holds the tests that run the real binary in network namespaces of their own.
// They need root, and skip if a tool is missing, unless CI is set.
//
// A test asserts what happens. How fast belongs in a benchmark, as a ratio within one run. "make bench" runs those
// whose figures are in the manual; the others are for work on their features. A shared machine drifts by more than most
// changes are worth: to compare two builds closely, run both at once on one core, and time each by its thread's clock.
//
// TestCacheSuite needs HTTP_CACHE_TESTS to name a folder with npm's http-cache-tests and node-fetch 2.
// TestDrivers boots Debian's kernel and systemd, or the kernel that KERNEL names to make. It stands in for a reboot
// by stopping the units and removing their interfaces.
//
// # Races
//
// "make test-race" runs real nodes with two workers and every feature. The detector sees only Go's own memory:
//
//   - not the stores, the queues, the buffers of repair, acceleration and the cache, or AF_XDP's memory, which are mapped;
//   - not what assembly does, or the streaming writes of package mem, which a race build replaces.
//
// For the store, TestThreadsNeverSeeAnotherPagesBytes checks the bytes that real threads read instead.
package live

// Package sim tests the promises on two real ends, a simulated clock and a hostile
// network. A seed decides everything, so it replays a failure:
//
//	go test ./perf/sim -run Promises -first 1234 -seeds 1 -v
//
// Each simulation belongs to one goroutine. The package has only tests.
package sim

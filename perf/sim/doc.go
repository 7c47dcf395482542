// Package sim tests the promises on two real ends, a simulated clock and a hostile
// network. A seed decides everything, so it replays a failure:
//
//	go test ./perf/sim -run Promises -first 1234 -seeds 1 -v
//
// Add such a seed to TestHardSeeds. The weather has loss, bursts, duplication, reordering, corruption, forgery, outages,
// full queues, policers, mute ports, restarts, and changes of keys and settings. Every frame is checked.
//
//   - TestRepair has milder weather, in which no frame may be lost.
//   - TestStoresOutliveCrashes tears, loses and reorders the writes to store-dir, and puts old files back.
//     TestStoresOnDiskOutliveEveryFault does that to store-disk, and fills and stalls it.
//   - TestTeeth takes guards out in turn, and fails unless the simulation notices.
//   - The hosts of the cache, the labels and acceleration may be far away, lossy, asleep, slow to read, or without SACK
//     or timestamps. The flag -trace PORT prints what one sends and gets.
//   - TestNoLinkIsSlower… loads the links of package line with a model of cubic. The flag -rates 100ms prints the pace.
//   - TestAHubKeepsItsBranchesApart has branches come, go and stall beside one that sends rubbish under its key.
//
// Workers are stepped in turn, so this finds no races. Each simulation belongs to one goroutine. The package has only tests.
package sim

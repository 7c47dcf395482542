package cache_test

import (
	"bytes"
	"fmt"
	"log"

	"refrain/cache"
)

// Bytes may be referred to once the mirror is known to have them.
func Example() {
	store, err := cache.NewStore(1<<20, 1)
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()
	shard := store.Shard(0)

	record := shard.Begin(false)
	at, _ := shard.Append(new(cache.Stream), bytes.Repeat([]byte("la"), 64))
	_, usable := shard.View(at)
	fmt.Println("on its way:", len(usable))

	shard.Judge(record, true)
	_, usable = shard.View(at)
	fmt.Println("confirmed:", len(usable))
	// Output:
	// on its way: 0
	// confirmed: 128
}

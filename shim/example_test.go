package shim_test

import (
	"bytes"
	"fmt"
	"log"
	"slices"

	"refrain/cache"
	"refrain/shim"
)

func Example() {
	store, err := cache.NewStore(1<<20, 1)
	if err != nil {
		log.Panic(err)
	}
	defer store.Close()
	mirror, err := cache.NewMirror(1 << 20)
	if err != nil {
		log.Panic(err)
	}
	defer mirror.Close()
	encoder, decoder := shim.NewEncoder(store.Shard(0), "", shim.Options{Period: 32}), shim.NewDecoder(mirror)

	frame, number := bytes.Repeat([]byte("Never the same bytes twice.     "), 32), uint64(0)
	encoder.Encode([][]byte{frame, frame}, func(head, literals []byte) {
		record := slices.Concat(head, literals)
		number++
		rebuilt, applied, err := decoder.Decode(nil, record, number)
		encoder.Judge(number, applied)
		encoder.Release(number)
		fmt.Println(len(record) < 100, bytes.Equal(rebuilt, frame), err)
	})
	// Output:
	// false true <nil>
	// true true <nil>
}

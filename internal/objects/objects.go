// Package objects has the HTTP cache's one type that users see, as dataplane.CachedObject. Its path is part of that released API.
package objects

import "time"

// A Listing describes an object.
type Listing struct {
	URL, Server string
	Status      int
	Size        int64
	Age, Fresh  time.Duration // the second is what is left, and negative once it is stale
}

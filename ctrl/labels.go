package ctrl

import (
	"encoding/json"
	"errors"
	"net/http"

	"refrain/dataplane"
)

const conflictWarning = "a label has come with other bytes than before, and those connections were left to their server: " +
	"make it change its ETags or labels whenever the content changes"

func labelStatus(s *dataplane.LabelStats) *Labels {
	if s == nil {
		return nil
	}
	router := "off"
	if s.Stateless {
		router = "stateless"
	} else if s.Router {
		router = "stateful"
	}
	return &Labels{
		Sender: s.Sender, Router: router,
		Labels: s.Labels, LabelledBytes: s.LabelledBytes, WithheldBytes: s.WithheldBytes,
		ServedBytes: s.ServedBytes, StoredBytes: s.StoredBytes, UsedBytes: s.Used, SizeBytes: s.Size, Conflicts: s.Conflicts,
		Connections: s.Connections, Unwatched: s.Unwatched, Evicted: s.Evicted, ResentBytes: s.ResentBytes,
	}
}

func (d *daemon) mark(r *http.Request) (any, error) {
	var m Mark
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields() // or a misspelt offset would label the wrong bytes
	if err := decoder.Decode(&m); err != nil || !m.Client.IsValid() || !m.Server.IsValid() {
		return nil, errors.New(`the body must be {"client": "ADDR:PORT", "server": "ADDR:PORT", "written": N, "name": "TEXT", "offset": N, "length": N}`)
	}
	labelled, err := d.end.Mark(dataplane.Mark(m))
	return marked{labelled}, err
}

func writeLabelMetrics(metric func(name, help string) family, s *dataplane.LabelStats) {
	metric("label_labels_total", "Labels that the sender has given.").count(s.Labels)
	metric("label_labelled_bytes_total", "Bytes that servers have sent under labels.").count(s.LabelledBytes)
	metric("label_withheld_bytes_total", "Bytes that the sender has left to routers.").count(s.WithheldBytes)
	metric("label_served_bytes_total", "Bytes that the router has sent from its cache.").count(s.ServedBytes)
	metric("label_resent_bytes_total", "Bytes that the router has sent again, to a client that had lost them.").count(s.ResentBytes)
	metric("label_stored_bytes_total", "Bytes that the router has put in its cache.").count(s.StoredBytes)
	metric("label_conflicts_total", "Times that a label came with other bytes than before.").count(s.Conflicts)
	metric("label_used_bytes", "Bytes of the router's cache in use.").set(float64(s.Used))
	metric("label_size_bytes", "The setting label-cache-size.").set(float64(s.Size))
	metric("label_connections", "Connections that the sender and the router remember.").set(float64(s.Connections))
	metric("label_unwatched_connections_total", "Connections that found their tables full.").count(s.Unwatched)
	metric("label_evicted_connections_total", "Dead handshakes and idle connections that have given way to new ones.").count(s.Evicted)
}

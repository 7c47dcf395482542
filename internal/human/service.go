package human

import "fmt"

// services has the names that admins use, which /etc/services often lacks, and is the same on every machine.
var services = map[uint16]string{
	20: "ftp", 21: "ftp", 22: "ssh", 23: "telnet", 25: "smtp", 53: "dns", 67: "dhcp", 69: "tftp", 80: "http", 88: "kerberos",
	110: "pop3", 111: "rpcbind", 123: "ntp", 135: "msrpc", 137: "netbios", 138: "netbios", 139: "smb", 143: "imap", 161: "snmp",
	162: "snmp", 179: "bgp", 389: "ldap", 443: "https", 445: "smb", 465: "smtps", 500: "ipsec", 514: "syslog", 515: "printing",
	547: "dhcp", 554: "rtsp", 587: "smtp", 631: "printing", 636: "ldaps", 873: "rsync", 993: "imaps", 995: "pop3s",
	1194: "openvpn", 1433: "mssql", 1521: "oracle", 1883: "mqtt", 1900: "ssdp", 1935: "rtmp", 2049: "nfs", 3128: "proxy",
	3142: "apt-proxy", 3260: "iscsi", 3306: "mysql", 3389: "rdp", 3478: "stun", 4500: "ipsec", 4789: "vxlan", 5004: "rtp",
	5060: "sip", 5061: "sips", 5201: "iperf", 5353: "mdns", 5432: "postgres", 5672: "amqp", 5900: "vnc", 6379: "redis",
	8080: "http-alt", 8443: "https-alt", 9092: "kafka", 9100: "printing", 9418: "git", 27017: "mongodb", 51820: "wireguard",
}

// ServicePort guesses which of a flow's two ports is the server's: a known one, or else the lower.
func ServicePort(a, b uint16) uint16 {
	// The highest known ports are also among those that clients get.
	const ephemeral = 32768
	lower, higher := min(a, b), max(a, b)
	if services[lower] == "" && services[higher] != "" && (higher < ephemeral || lower >= ephemeral) {
		return higher
	}
	return lower
}

// Service names what a server's port is for, or else the port. The protocol is tcp or udp.
func Service(protocol string, port uint16) (name string, known bool) {
	switch {
	case protocol == "udp" && port == 443:
		return "quic", true
	case services[port] != "":
		return services[port], true
	}
	return fmt.Sprintf("%s/%d", protocol, port), false
}

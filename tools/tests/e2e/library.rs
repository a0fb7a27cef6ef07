//! What the typed client offers beyond the commands.

use packmule_agent::api::{Attributes, ErrorKind, Mtime, Taken};

use crate::harness::{Site, block_on, noise};

#[test]
fn ranges_attributes_and_an_upload_that_is_given_up() {
    let site = Site::new();
    let (ana, content) = (site.founder("ana"), noise(2, 5 << 20));
    let client = ana.client();
    block_on(async {
        let mut upload = client.create("file", Attributes::default()).await.unwrap();
        upload.write(content.clone().into()).await.unwrap();
        upload.finish().await.unwrap();

        let mut dropped = client.create("file", Attributes::default()).await.unwrap();
        dropped.write(noise(3, 9 << 20).into()).await.unwrap();
        drop(dropped);

        let attributes = Attributes::new(Some(0o640), Some(Mtime { s: 7, ns: 8 }));
        client.set_attributes("file", attributes).await.unwrap();
        let entry = client.mv("file", "moved", Taken::Replace).await.unwrap();
        assert_eq!(Attributes::new(entry.mode, entry.mtime), attributes);

        let len = content.len();
        for (start, end) in
            [(0, 1), (7, 7), (1_000_000, 3_000_001), (len - 1, len + 9), (len + 1, len + 2)]
        {
            let mut reading = client.read("moved", start as u64..end as u64).await.unwrap();
            let mut read = Vec::new();
            while let Some(bytes) = reading.next().await.unwrap() {
                read.extend(bytes);
            }
            assert!(read == content[start.min(len)..end.min(len)], "{start}..{end}");
        }
        assert_eq!(client.read("/", ..).await.err().unwrap().kind, ErrorKind::IsAFolder);
        assert_eq!(client.versions("moved").await.unwrap().collect().await.unwrap().len(), 2);
    });
}

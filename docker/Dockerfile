# Build from the root of the checkout:
#   docker build -f docker/Dockerfile -t pefem_dolfinx .
# For batch runs without Jupyter, add --build-arg BASE=dolfinx/dolfinx:v0.11.0
ARG BASE=dolfinx/lab:v0.11.0
FROM ${BASE}

COPY . /opt/pefem_dolfinx
RUN /opt/pefem_dolfinx/docker/install.sh /opt/pefem_dolfinx /root/demos

WORKDIR /root/demos
EXPOSE 8888
ENTRYPOINT ["/opt/pefem_dolfinx/docker/entrypoint.sh"]
CMD []
